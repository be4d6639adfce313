# Set pair analysis on a wavelet-denoised record, for annual runoff: Water 6, 912 (2014).
# Departures from the paper are in docs/explanation/studies.md.
data:
  example: johns_creek
  resample: annual
  lags: 5
split: {validation: 0, test: 0.17}  # the paper's 30 years and 6
model:
  layers: [{type: denoise, wavelet: d4, levels: 1, rule: soft}]
  window: 8
  head: {type: spa, neighbours: 1, discrepancy: 0.5}
training: {refit: true}

compare:
  reference: SPA-SF
  models:
    SPA-SFW: {}
    SPA-SF: &plain
      model.layers: []
      model.window: null
    AR(5):
      <<: *plain
      model.head: {type: ar, order: 5, intercept: false}  # the paper's Table 6 has five coefficients, and no constant
