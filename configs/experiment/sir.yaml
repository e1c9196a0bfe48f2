# An epidemic among 100 people, of whom 1 to 10 are infected on day 0. How many, given the counts on day 8?
# Try y_obs=[55,25] with score=grid. The recovered are the rest: N - susceptible - infected.
names: [susceptible, infected]
process:
  kind: jump
  jumps: [[-1, 1], [0, -1]]  # an infection, a recovery
  rates: ["beta * susceptible * infected / N", "gamma * infected"]
  parameters: {beta: 0.5, gamma: 0.2, N: 100}
prior:
  kind: points
  points: [[99, 1], [98, 2], [97, 3], [96, 4], [95, 5], [94, 6], [93, 7], [92, 8], [91, 9], [90, 10]]
t_span: [0, 8]
