# Every setting of the study. docs/pipeline.md explains each one.

seed: 0                  # of the simulated logs and of training
dask_scheduler: null     # an address such as tcp://10.0.0.5:8786 moves the tasks to that cluster

methods:                 # q, r and the other weights apply to scaled values
  deepc: {q: 5.0, r: 1.0}
  deepc_regularized: {q: 5.0, r: 1.0, g_weight: 0.01, slack_weight: 1000.0}
  spc: {q: 5.0, r: 1.0}
  gamma_ddpc: {q: 5.0, r: 1.0, beta_2: 0.0001, beta_3: 1.0}
  deep_i:
    q: 5.0
    r: 1.0
    penalty: 10.0
    hidden: [150, 150]
    epochs: 1000
    batch_size: 200
    learning_rate: 0.0001
    select: true
  deep_ii:
    q: 5.0
    penalty: 10.0
    hidden: [150, 150]
    epochs: 1000
    batch_size: 200
    learning_rate: 0.0001
    select: true
  deep_incremental:
    q: 5.0
    r: 0.02
    noise: 0.001
    hidden: [64, 64]
    epochs: 150
    batch_size: 200
    learning_rate: 0.003
  deep_rollout:
    calm: 1.0
    width: 32
    batches: 200
    batch_size: 64
    learning_rate: 0.03
  # Your own: a variant of a method, or a class in controllers/. A plant runs those that it lists.
  deep_i_small: {method: deep_i, hidden: [32, 32]}
  pid:
    method: "controllers.pid:PID"
    tune: {speed: [0.02, 0.05, 0.1, 0.2, 0.5], integral: [1, 2, 4, 8, 32], derivative: [0, 0.5]}

tuning:                  # deepc_regularized, spc and gamma_ddpc take what does best on validation
  r: [1.0e-6, 1.0e-4, 1.0e-3, 0.01, 0.1, 1.0, 10.0]
  g_weight: [1.0e-7, 1.0e-5, 1.0e-4, 1.0e-3, 0.01, 0.1, 1.0, 10.0]
  slack_weight: [1.0, 100.0, 1000.0, 1.0e+4, 1.0e+6, 1.0e+8]
  beta_2: [0.0, 1.0e-7, 1.0e-4]
  beta_3: [1.0e-15, 1.0e-12, 1.0e-9, 1.0e-6, 1.0e-3, 1.0]

validation:              # steady states far apart; all tuning and promotion use these alone
  setpoints: 6
  hold: 100
  sensor_noise: 0.005    # of the output scale, while tuning
  seed: 0

evaluation:
  trials: 100
  spread: 0.03           # of each trial's initial state
  input_bias: 0.05       # of the excitation range
  sensor_noise: 0.005    # of the output scale
  seed: 0

timing:
  cvxpy_steps: 5
  hankel_samples: [200, 400, 600]

plants:
  grn:
    source: library.yaml           # a file or folder to watch: your simulator's code, or your logs
    data:
      simulator: ddeepc.plants:GeneNetwork
      arguments: {delta: 0.0}
      x0: [29.36, 24.60, 20.30, 78.29, 65.61, 54.12]
      excitation: {low: 0.0, high: 1.0}
      hold: 30
      samples: 10000
      hankel_samples: 200
    hankel: {t_ini: 10, horizon: 10}
    control:
      methods: [deepc, deepc_regularized, spc, gamma_ddpc, deep_i, deep_ii, deep_incremental, deep_rollout]
      u_limits: {low: 0.0, high: 1.0}
      y_limits: {low: 0.0, high: 100.0}
      y_scale: {low: 27.0, high: 57.0}
    scenario:
      x0: [29.36, 24.60, 20.30, 78.29, 65.61, 54.12]
      hold: 100
      y_refs:
        - [59.93, 46.10, 31.06]
        - [42.27, 38.51, 41.59]
        - [44.45, 18.90, 35.35]
        - [16.66, 22.03, 48.24]
      u_refs:
        - [0.7189, 0.5536, 0.3725]
        - [0.5070, 0.4620, 0.4989]
        - [0.5332, 0.2266, 0.4233]
        - [0.1998, 0.2632, 0.5783]

  reactor_separator:
    source: library.yaml
    data:
      simulator: ddeepc.plants:ReactorSeparator
      x0: [0.1405, 0.6370, 475.2, 0.1683, 0.6240, 484.2, 0.0545, 0.5886, 482.5]
      excitation: {low: [2800000, 900000, 2800000], high: [3000000, 1200000, 3000000]}
      hold: 80
      samples: 10000
      hankel_samples: 200
    hankel: {t_ini: 10, horizon: 10}
    control:
      methods: [deepc, deepc_regularized, spc, gamma_ddpc, deep_i, deep_ii, deep_incremental, deep_rollout]
      u_limits: {low: [2600000, 700000, 2600000], high: [3100000, 1300000, 3100000]}
      y_limits: {low: [480.0, 472.0, 474.0], high: [494.0, 486.0, 488.0]}
      y_scale: {low: [465.0535, 457.9199, 459.7163], high: [497.1677, 489.6278, 491.6341]}
    scenario:
      x0: [0.1405, 0.6370, 475.2, 0.1683, 0.6240, 484.2, 0.0545, 0.5886, 482.5]
      hold: 100
      y_refs:
        - [488.4, 481.1, 483.3]
        - [493.0, 485.3, 487.4]
        - [480.5, 472.7, 474.9]
        - [489.7, 482.0, 484.1]
        - [481.5, 474.6, 476.4]
      u_refs:
        - [2877430, 1145620, 2950150]
        - [2985600, 1099620, 2974730]
        - [2930240, 937622, 2931810]
        - [2970240, 1077290, 2936790]
        - [2837890, 1151860, 2841740]
      beyond_limits:               # 2 K beyond one limit, then beyond all three
        - [496.0, 485.3, 487.4]
        - [496.0, 488.0, 490.0]

  conical_tank:                    # not in the paper; strongly nonlinear, so the network matters
    source: library.yaml
    data:
      simulator: ddeepc.plants:ConicalTank
      x0: [0.3]
      excitation: {low: 1.2, high: 6.0}
      hold: 60
      samples: 6000
      hankel_samples: 200
    hankel: {t_ini: 10, horizon: 10}
    control:
      methods: [pid, deepc_regularized, spc, gamma_ddpc, deep_incremental, deep_rollout]
      u_limits: {low: 0.0, high: 8.0}
    scenario:
      hold: 60
      y_refs: [[0.3], [0.45], [0.2], [0.35], [0.9], [1.0], [0.9], [0.25]]
