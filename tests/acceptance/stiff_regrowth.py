"""A variable that decays by 43 orders and grows again beside a stiff one: x(20) = exp(-100) exp(100) = 1."""

from texts import load

from sthybrid import simulate

text = """kind = "automaton"
state = { x = 1, y = 1 }
modes.m.flow = { x = "if(t < 10, -10, 10)*x", y = "-1e6*(y - cos(t/10))" }"""
result = simulate(load(text), t_end=20)
assert result.status == "finished" and "radau" in result.solvers
assert abs(result.state["x"] - 1) < 1e-9, result.state
