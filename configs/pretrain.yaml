# Makes the shipped weights, from a folder or a long table of daily rivers:
#   torchhydro pretrain pretrain data.path=FOLDER pretrain.name=NAME
pretrain:
  width: 256
  blocks: 4
  memory: 64
training:
  epochs: 44
  epoch_rows: 393216
  batch_size: 3072
  learning_rate: 0.0025
  weight_decay: 0.1
