data: {files: log.csv, time: t, inputs: u, states: x, window: 4, batch_size: 16}
model: {count: 4, loss: rollout, substeps: 2}
trainer: {max_epochs: 1}
