# The genetic algorithm of Water 9, 525 (2017): 100 generations of 50 over an SVR's C, gamma and epsilon.
# The paper carries 3 elites into each generation; NSGA-II keeps the best 50 of parents and children.
model:
  layers: [{type: modwt, wavelet: c12, levels: 3}]
  head: {type: svr, gamma: scale}
tune:
  trials: 5000
  sampler: nsga2
  population: 50
  crossover: 0.8
  mutation: 0.1
  objective: rmse
  prune: false
  space:
    model.head.C: {low: 0.1, high: 1000.0, log: true}
    model.head.gamma: {low: 0.0001, high: 1.0, log: true}
    model.head.epsilon: {low: 0.001, high: 0.5, log: true}
