# The settings of the shipped records-1, for a folder or a long table of flows and stages at any steps:
#   torchhydro pretrain pretrain_records data.path=FOLDER pretrain.name=NAME
pretrain:
  family: records-1
  width: 224
  blocks: 3
  memory: 96
training:
  epochs: 3
  epoch_rows: 6451200
  batch_size: 1536
  learning_rate: 0.003
  weight_decay: 0.03
