# The stage graph. A new plant needs only an entry in params.yaml.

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
        - ${library}/study/experiment.py
        - ${library}/study/simulators.py
        - ${library}/plants
        - ${library}/signals
        - ${library}/models
        - ${library}/diagnosis
      outs:
        - data/${key}/experiment

  hankel:
    foreach: ${plants}
    do:
      desc: Fix the horizons, build the Hankel matrices and check persistent excitation.
      cmd: python -m flows.hankel ${key}
      params:
        - plants.${key}.hankel
      deps:
        - data/${key}/experiment
        - flows/hankel.py
        - ${library}/study/horizons.py
        - ${library}/models/dynamics.py
        - ${library}/signals/hankel.py
        - ${library}/models/responses.py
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
        - data/${key}/hankel.npz
        - flows/train.py
        - ${library}/study/train_files.py
        - ${library}/study/training.py
        - ${library}/study/validation.py
        - ${library}/control
        - ${library}/training
        - ${library}/models/refinement.py
        - ${library}/models/dynamics.py
        - ${library}/signals/excerpt.py
        - ${library}/signals/hankel.py
        - ${library}/signals/log.py
        - ${library}/models/predictor.py
        - ${library}/models/responses.py
        - ${library}/signals/scaling.py
        - ${library}/evaluation/closed_loop.py
        - ${library}/evaluation/metrics.py
        - ${library}/evaluation/scenario.py
        - ${library}/evaluation/tuning.py
      outs:
        - data/${key}/controllers
        - data/results/${key}/training.json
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
        - data/${key}/hankel.npz
        - data/${key}/controllers
        - flows/evaluate.py
        - ${library}/study/evaluate_files.py
        - ${library}/study/rows.py
        - ${library}/study/scoring.py
        - ${library}/study/validation.py
        - ${library}/control
        - ${library}/evaluation/closed_loop.py
        - ${library}/evaluation/metrics.py
        - ${library}/evaluation/oracle.py
        - ${library}/evaluation/plots.py
        - ${library}/evaluation/scenario.py
        - ${library}/evaluation/timing.py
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
        - data/${key}/controllers
        - data/${key}/trials.npz
        - flows/timing.py
        - ${library}/study/timing.py
        - ${library}/control
        - ${library}/evaluation/timing.py
      metrics:
        - data/results/${key}/timing.json

  report:
    desc: Write the report and print the result table.
    cmd: python -m flows.report
    params:
      - evaluation
      - plants
    deps:
      - data/results
      - flows/report.py
      - ${library}/study/results.py
      - ${library}/evaluation/plots.py
      - ${library}/evaluation/reports/page.py
      - ${library}/evaluation/reports/study.py
      - ${library}/evaluation/reports/study_facts.py
      - ${library}/evaluation/reports/templates
    outs:
      - data/report/index.html
