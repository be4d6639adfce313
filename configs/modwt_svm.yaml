# MODWT and support vector regression for daily stage: Water 9, 525 (2017).
# Name upstream gauges, nearest first, with data.inputs=[a,b,c]. Departures from the paper are in docs/explanation/studies.md.
data:
  example: shenandoah
  lags: 6
  input_lags: 1
  known_ahead: true  # the paper gives its models each upstream gauge on the day being forecast
  scaling: minmax
split: {validation: 0.11, test: 0.33}
flow_cuts: [0, 1]  # low, middle and high water part at the mean and a standard deviation above it
model:
  # A mirrored edge, as the DWT has: a periodic one would join a window's newest value to its oldest.
  layers: [{type: modwt_mra, wavelet: c12, levels: 3, boundary: symmetric}]
  head: {type: exact_svr, C: 10, gamma: 0.001, epsilon: 0.001}
  output: level
  season: false
training: {refit: true}
parallel: {workers: auto}

tune:
  objective: rmse
  space:
    model.head.C: {low: 0.1, high: 100.0, log: true}
    model.head.gamma: {low: 0.00001, high: 0.1, log: true}
    model.head.epsilon: {low: 0.0001, high: 0.1, log: true}

compare:
  reference: SVM
  nested_inputs: true
  grid:
    model.layers.0.wavelet: [d6, d12, d18, s6, s12, s18, c6, c12, c18]
  models:
    MODWT-SVM: {}
    MODWT-SVR: {model.head: svr}  # the differentiable head, which is not in the paper
    DWT-SVM:
      model.layers: &dwt [{type: dwt, wavelet: c12, levels: 3}]
    SVM:
      model.layers: []
      model.head.C: 100
      model.head.gamma: 0.0001
    MODWT-MLP: &mlp
      model.head: {type: mlp, hidden: 16, depth: 1, activation: sigmoid, dropout: 0, ensemble: 1}
      model.blend: 0
      training.batch_size: 256
      training.learning_rate: 0.01
      training.epochs: 100
      training.patience: 20
      training.weight_decay: 0
    DWT-MLP:
      <<: *mlp
      model.layers: *dwt
    MLP:
      <<: *mlp
      model.layers: []
