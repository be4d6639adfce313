data:
  date_column: null
  date_order: null
  date_format: null
  last_year: null
  water_year_start: null
  water_year_named: null
  timezone: null
  step: null
  off_step: error
  duplicates: error
  station_column: null
  station: null
  basins: null
  forcing: null
  member: null
  sheet: null
  encoding: null
  decimal: null
  missing: []
  path: river.csv
  example: shenandoah
  target: strasburg
  inputs:
  - name: cootes_store
    lags: 3
    known_ahead: false
    scaling: log
  attributes: null
  attribute_table: null
  rain: null
  temperature: null
  location: null
  weather: single
  since: null
  kind: flow
  lags: 3
  input_lags: null
  known_ahead: false
  forecasts: null
  scaling: log
  max_gap: 3
  resample: null
  aggregate: mean
  min_coverage: 0.8
split:
  validation: 0.15
  test: 0.25
  held_out: null
horizon: 2
quantiles:
- 0.05
- 0.95
flow_cuts: null
flood_levels: null
protocol: causal
model:
  layers:
  - type: modwt
    components: null
    keep: null
    wavelet: haar
    levels: 1
    boundary: periodic
  window: 7
  combine: joint
  merge_details: false
  select: null
  select_share: 0.1
  head:
    type: mlp
    hidden: 4
    ensemble: 2
    depth: 2
    activation: relu
    dropout: 0.1
  output: change
  cushion: 0.01
  season: false
  moves: 3
  memory: 0
  standardize: true
  blend: auto
pretrained: weights
training:
  epochs: 3
  patience: 5
  batch_size: null
  epoch_rows: 200000
  learning_rate: null
  weight_decay: 0.05
  loss: null
  pinball_level: 0.5
  huber: 1.0
  gradient_clip: 1.0
  precision: 32-true
  refit: true
  start_from: null
  accelerator: auto
  devices: 1
  nodes: 1
  strategy: auto
  progress: true
pretrain:
  name: custom
  family: null
  simulated: 0.42
  width: 256
  blocks: 4
  memory: 64
  decompose: true
  held_out: 0.08
tune:
  trials: 50
  space: null
  sampler: tpe
  population: 50
  crossover: 0.8
  mutation: 0.1
  objective: skill
  folds: 1
  gap: null
  finalists: 3
  prune: true
  storage: null
  study: torchhydro
  heartbeat: 20
compare:
  models: null
  grid: {}
  nested_inputs: false
  reference: persistence
  seeds: null
  show: []
  figures: null
backtest:
  folds: null
  every: null
  history: null
parallel:
  workers: 1
  dask: null
seed: 0
out: adapted
overwrite: false
