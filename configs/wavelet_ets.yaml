# Wavelet exponential smoothing for daily flow: Nourani et al., Complexity 2021, 6611848. wavelet_ets_monthly is the
# same study by the month. Departures from the paper are in docs/explanation/studies.md.
data:
  example: shenandoah
  inputs: []
split: {validation: 0.15, test: 0.25}
model:
  layers: [{type: dwt, wavelet: db4, levels: 4}]
  window: 256
  combine: each
  head: {type: ets, criterion: mse}
  output: level
  season: false
training: {refit: true}
parallel: {workers: auto}

compare:
  reference: ETS
  grid:
    model.layers.0.levels: [2, 3, 4, 5, 6, 7, 8]
  models:
    WES2: {}
    WES1:
      model.merge_details: true
    ETS: &plain
      model.layers: []
      model.window: null
    ARIMA:
      <<: *plain
      model.head: arima
    WANN: &ann
      model.head: {type: mlp, hidden: 12, depth: 1, activation: tanh, dropout: 0, ensemble: 1}
      model.combine: joint
      model.blend: 0
      data.lags: 4
      data.scaling: minmax
      training.epochs: 500
      training.learning_rate: 0.01
      training.weight_decay: 0
    ANN:
      <<: [*plain, *ann]
