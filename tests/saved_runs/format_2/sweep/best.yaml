data:
  path: river.csv
  target: strasburg
  lags: 3
horizon: 2
model:
  layers:
  - type: modwt
    wavelet: haar
    levels: 1
    boundary: periodic
  head:
    type: linear
    penalty: 1.0e-08
training:
  epochs: 3
