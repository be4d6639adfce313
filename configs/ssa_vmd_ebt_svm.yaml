# SSA denoising, VMD, an empirical Bayes threshold and an SVR per mode, for daily flow: Nazir et al., PeerJ 7:e8043
# (2019). Departures from the paper are in docs/explanation/studies.md.
data:
  example: shenandoah
  inputs: []
  lags: 4
  scaling: minmax
split: {validation: 0.15, test: 0.25}
model:
  layers:
    - &ssa {type: ssa, window: 90, rank: 30, keep: [signal]}
    - &vmd {type: vmd, modes: 6}
    - {type: ebayes, rule: median, components: [mode6]}
  window: 256
  combine: each
  head: {type: exact_svr, C: 10, gamma: 0.01, epsilon: 0.001}
  output: level
  season: false
training: {refit: true}
parallel: {workers: auto}

compare:
  reference: SVM
  models:
    SSA-VMD-EBT-SVM: {}
    SSA-VMD-EBT-SVR: {model.head: svr}  # the differentiable head, which is not in the paper
    SSA-VMD-SVM: {model.layers: [*ssa, *vmd]}
    VMD-SVM: {model.layers: [*vmd]}
    EEMD-SVM: {model.layers: [&eemd {type: eemd, modes: 6, trials: 30}]}
    SSA-EEMD-SVM: {model.layers: [*ssa, *eemd]}
    EMD-SVM: {model.layers: [&emd {type: emd, modes: 6}]}
    SSA-EMD-SVM: {model.layers: [*ssa, *emd]}
    SVM: {model.layers: [], model.window: null}  # not in the paper
