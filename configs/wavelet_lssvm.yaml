# Wavelet components, chosen and added up, and a least squares SVM for monthly flow: Pandhiani and Shabri (2013).
# Departures from the paper are in docs/explanation/studies.md.
data:
  example: johns_creek
  resample: monthly
  lags: 5
  scaling: minmax
split: {validation: 0.16, test: 0.2}
model:
  layers: [{type: dwt, wavelet: db4, levels: 3}]
  window: 32
  select: correlation
  select_share: 0.1  # on the paper's Table 3 this drops D1 alone, as the paper does
  combine: sum
  head: {type: lssvm, C: 10, gamma: 1}  # the paper's gamma, and 1 over its sigma squared
  output: level
  season: false
  standardize: false
training: {refit: true}

tune:  # the paper's grid search
  sampler: grid
  folds: 10
  objective: rmse
  space:
    model.head.C: [10, 30, 100, 300, 1000]
    model.head.gamma: [1, 3, 10, 30, 100]

compare:
  reference: LSSVM
  grid:
    data.lags: [1, 2, 3, 4, 5, 6]
  models:
    WLSSVM: {}
    WSVR: {model.head: svr}  # the differentiable head, which is not in the paper
    LSSVM: &plain
      model.layers: []
      model.window: null
    WR:
      model.head: linear
    WLSSVM-noD1: &without_d1  # the components that the paper kept, whatever their correlations on this record
      model.layers: [{type: dwt, wavelet: db4, levels: 3, keep: [D2, D3, S3]}]
      model.select: null
    WR-noD1:
      <<: *without_d1
      model.head: linear
    LR:
      <<: *plain
      model.head: linear
