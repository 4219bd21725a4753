"""An extension: taps and a shunt as decisions, with the losses as the objective."""

import pyomo.environ as pyo

import spice_pyomo as sp

TRANSFORMERS, SHUNT_BUS = (8, 9, 10), 14


def with_decisions(network, uncertainty):
    m = sp.power_flow_model(network, uncertainty, branches=TRANSFORMERS)
    m.tap.setlb(0.9)
    m.tap.setub(1.1)
    m.shunt = pyo.Var(initialize=0.0, bounds=(0, 0.2))
    m.shunt.fix()
    m.set_points[m.tap] = m.set_points[m.shunt] = True  # the optimisers free these too
    b = SHUNT_BUS
    m.qd[b] = m.qd[b].expr - m.shunt * (m.vr[b] ** 2 + m.vi[b] ** 2)

    made, used = sum(m.pg.values()), sum(m.pd.values())
    m.losses = pyo.Objective(expr=network.base_mva * (made - used))
    m.machines = pyo.Constraint(expr=m.qg[3] + m.qg[4] <= 0.35)  # held with probability 1 - delta
    return m


if __name__ == "__main__":
    network = sp.read_case("case14_ieee")
    uncertainty = sp.load_areas(network, areas=3, epsilon=0.01)
    model = with_decisions(network, uncertainty)
    result = sp.chance_constrained_opf(
        network, uncertainty, model=model, engine="newton", saturate=True, delta={"machines": 0.01}
    )
    print(f"Expected losses: {result.expected_cost:.3f} MW")
    print({name: result.solution.variables[name].round(4).to_dict() for name in ("tap", "shunt")})
    print(result.validate(2000).limits[["quantity", "where", "delta", "rate"]].head(3))
