# Wavelet exponential smoothing for monthly flow: Nourani et al., Complexity 2021, 6611848. wavelet_ets is the same
# study by the day. Departures from the paper are in docs/explanation/studies.md.
data:
  example: johns_creek
  resample: monthly
  inputs: []
split: {validation: 0.15, test: 0.25}
model:
  layers: [{type: dwt, wavelet: db4, levels: 4}]
  window: 32
  combine: each
  head: {type: ets, criterion: mse}
  output: level
  season: false
training: {refit: true}
parallel: {workers: auto}

compare:
  reference: ETS
  grid:
    model.layers.0.levels: [2, 3, 4, 5]
  models:
    WES2: {}
    WES1:
      model.merge_details: true
    ETS: &plain
      model.layers: []
      model.window: null
    SARIMA:
      <<: *plain
      model.head: {type: arima, seasonal: true}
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
