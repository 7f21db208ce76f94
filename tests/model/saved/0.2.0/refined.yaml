data: {files: log.csv, time: t, inputs: u, states: x, window: 4, batch_size: 16}
model: {identify: true, add: {R: true}, count: 4, loss: rollout}
trainer: {max_epochs: 1}
