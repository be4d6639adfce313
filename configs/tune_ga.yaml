# The genetic algorithm of Water 9, 525 (2017), on the model of modwt_svm: 100 generations of 50 over C, gamma and epsilon.
# The paper carries 3 elites into each generation; NSGA-II keeps the best 50 of parents and children.
data:
  example: shenandoah
  lags: 6
  input_lags: 1
  known_ahead: true
  scaling: minmax
split: {validation: 0.11, test: 0.33}
flow_cuts: [0, 1]
model:
  layers: [{type: modwt_mra, wavelet: c12, levels: 3, boundary: symmetric}]
  head: {type: exact_svr, C: 10, gamma: 0.001, epsilon: 0.001}
  output: level
  season: false
training: {refit: true}

tune:
  trials: 5000
  sampler: nsga2
  population: 50
  crossover: 0.8
  mutation: 0.1
  objective: rmse
  prune: false
  space:
    model.head.C: {low: 0.1, high: 100.0, log: true}
    model.head.gamma: {low: 0.00001, high: 0.1, log: true}
    model.head.epsilon: {low: 0.0001, high: 0.1, log: true}
