source: evaporator.csv
data:
  inputs: [feed, steam, product]
  outputs: [level, temperature, solids]
  time: time
  known:
    level: {integrates: true}
    temperature: {gain: {product: 0}}
    solids: {gain: {product: 0}}
control:
  u_limits: {feed: [5, 18], steam: [1, 8], product: [0, 15]}
  y_limits: {level: [25, 75], temperature: [null, 88]}
  output_weights: {level: 0, temperature: 0}
  ranks: {temperature: 1, level: 2}
  prices: {feed: -40, steam: 25}
  labels:
    feed: {unit: t/h}
    temperature: {name: boiling point, unit: °C}
