# The stage graph. A new plant needs only an entry in params.yaml.
# The code of a stage is ddeepc/study/stages/<stage>.py.

vars:
  - library.yaml

stages:
  generate:
    foreach: ${plants}
    do:
      desc: Simulate the plant's logs, or read them from files.
      cmd: python -m flows.generate ${key}
      params:
        - seed
        - plants.${key}.data
      deps:
        - ${item.source}
        - flows/generate.py
        - ${library}/study/stages/generate.py
        - ${library}/study/shared
        - ${library}/study/runtime
        - ${library}/tracking
        - ${library}/signals
        - ${library}/plants
        - ${library}/identification
        - ${library}/_legacy
        - ${library}/diagnosis
        - ${library}/training/settings.py
        - ${library}/control/goals.py
        - ${library}/control/spec.py
        - ${library}/control/status.py
        - ${library}/control/sums.py
        - ${library}/errors.py
        - ${library}/files.py
        - ${library}/phrases.py
        - ${library}/progress.py
      outs:
        - data/${key}/experiment

  identify:
    foreach: ${plants}
    do:
      desc: Learn the plant's model, and diagnose its log files.
      cmd: python -m flows.identify ${key}
      params:
        - seed
        - plants.${key}.data
      deps:
        - data/${key}/experiment
        - flows/identify.py
        - ${library}/study/stages/identify.py
        - ${library}/study/shared
        - ${library}/study/runtime
        - ${library}/tracking
        - ${library}/signals
        - ${library}/plants
        - ${library}/identification
        - ${library}/_legacy
        - ${library}/diagnosis
        - ${library}/training/settings.py
        - ${library}/control/goals.py
        - ${library}/control/spec.py
        - ${library}/control/status.py
        - ${library}/control/sums.py
        - ${library}/errors.py
        - ${library}/files.py
        - ${library}/phrases.py
        - ${library}/progress.py
      outs:
        - data/${key}/model

  hankel:
    foreach: ${plants}
    do:
      desc: Fix the horizons, build the Hankel matrices and check persistent excitation.
      cmd: python -m flows.hankel ${key}
      params:
        - plants.${key}.hankel
      deps:
        - data/${key}/experiment
        - data/${key}/model
        - flows/hankel.py
        - ${library}/study/stages/hankel.py
        - ${library}/study/shared
        - ${library}/study/runtime
        - ${library}/tracking
        - ${library}/signals
        - ${library}/plants
        - ${library}/identification
        - ${library}/_legacy
        - ${library}/training/settings.py
        - ${library}/control/goals.py
        - ${library}/control/spec.py
        - ${library}/control/status.py
        - ${library}/control/sums.py
        - ${library}/errors.py
        - ${library}/files.py
        - ${library}/phrases.py
        - ${library}/progress.py
      outs:
        - data/${key}/hankel.npz

  train:
    foreach: ${plants}
    do:
      desc: Fit, validate, register and promote the plant's controllers.
      cmd: python -m flows.train ${key}
      params:
        - seed
        - methods
        - tuning
        - validation
        - plants.${key}.control
      deps:
        - data/${key}/experiment
        - data/${key}/model
        - data/${key}/hankel.npz
        - controllers
        - flows/train.py
        - ${library}/study/stages/train.py
        - ${library}/study/fits
        - ${library}/study/shared
        - ${library}/study/runtime
        - ${library}/tracking
        - ${library}/signals
        - ${library}/plants
        - ${library}/identification
        - ${library}/_legacy
        - ${library}/control
        - ${library}/training
        - ${library}/design
        - ${library}/methods.py
        - ${library}/diagnosis
        - ${library}/fitting.py
        # Not the whole folder, so that a change to a report retrains nothing.
        - ${library}/evaluation/assessment.py
        - ${library}/evaluation/closed_loop.py
        - ${library}/evaluation/metrics.py
        - ${library}/evaluation/replay.py
        - ${library}/evaluation/scenario.py
        - ${library}/evaluation/stress.py
        - ${library}/evaluation/tuning.py
        - ${library}/errors.py
        - ${library}/files.py
        - ${library}/phrases.py
        - ${library}/progress.py
      outs:
        # They persist, so that the stage refits only those whose data, settings or code changed.
        - data/${key}/controllers:
            persist: true
        - data/results/${key}/training.json:
            persist: true
      plots:
        - data/results/${key}/curves:
            x: step
            y: loss

  evaluate:
    foreach: ${plants}
    do:
      desc: Score the controllers and the baselines in closed loop.
      cmd: python -m flows.evaluate ${key}
      params:
        - evaluation
        - plants.${key}.control
        - plants.${key}.scenario
      deps:
        - data/${key}/experiment
        - data/${key}/model
        - data/${key}/hankel.npz
        - data/${key}/controllers
        - flows/evaluate.py
        - ${library}/study/stages/evaluate.py
        - ${library}/study/shared
        - ${library}/study/runtime
        - ${library}/tracking
        - ${library}/signals
        - ${library}/plants
        - ${library}/identification
        - ${library}/_legacy
        - ${library}/control
        - ${library}/evaluation
        - ${library}/training/settings.py
        - ${library}/errors.py
        - ${library}/files.py
        - ${library}/phrases.py
        - ${library}/progress.py
      outs:
        - data/${key}/trials.npz
        - data/results/${key}/nominal.npz
      metrics:
        - data/results/${key}/metrics.json
      plots:
        - data/results/${key}/tracking:
            x: sample
            y: error

  time:
    foreach: ${plants}
    do:
      desc: Time each controller's step on the recorded trials, with nothing else running.
      cmd: python -m flows.timing ${key}
      params:
        - timing
      deps:
        - data/${key}/experiment
        - data/${key}/model
        - data/${key}/controllers
        - data/${key}/trials.npz
        - flows/timing.py
        - ${library}/study/stages/time.py
        - ${library}/study/shared
        - ${library}/study/runtime
        - ${library}/tracking
        - ${library}/signals
        - ${library}/plants
        - ${library}/identification
        - ${library}/_legacy
        - ${library}/control
        - ${library}/evaluation
        - ${library}/training
        - ${library}/design
        - ${library}/methods.py
        - ${library}/diagnosis
        - ${library}/fitting.py
        - ${library}/errors.py
        - ${library}/files.py
        - ${library}/phrases.py
        - ${library}/progress.py
      metrics:
        - data/results/${key}/timing.json

  report:
    desc: Write the report, print the results, and record in MLflow whatever it lacks.
    cmd: python -m flows.report
    params:
      - evaluation
      - plants
    deps:
      - data/results
      - flows/report.py
      - ${library}/study/stages/report.py
      - ${library}/study/shared
      - ${library}/study/runtime
      - ${library}/tracking
      - ${library}/signals
      - ${library}/plants
      - ${library}/identification
      - ${library}/_legacy
      - ${library}/control
      - ${library}/evaluation
      - ${library}/training/settings.py
      - ${library}/errors.py
      - ${library}/files.py
      - ${library}/phrases.py
      - ${library}/progress.py
    outs:
      - data/report/index.html
      # Neither git nor DVC brings this to a clone. So the stage runs there, and fills its registry.
      - data/report/recorded.json:
          cache: false
    metrics:
      - data/report/rmse.json
