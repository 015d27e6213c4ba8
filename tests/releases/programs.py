"""What a release is asked when it is recorded: commands, and lines of Python whose assigned value counts.

They run in order, in a copy of tests/data/releases/inputs. Each has a kind, which says how closely a later version
must agree. A record keeps its own programs, so edit these freely; but only add to the inputs.
"""

_BOTH_PHYSICS = """
exact    sigp convert {feeder} --out {converted}
exact    sigp flow {converted} day.csv --out out.csv
exact    sigp flow ieee13 {phases} --out out.csv
exact    sigp flow {feeder} overload.csv --setpoints setpoints.csv --out out.csv
exact    sigp profiles {feeder} --seed 3 --weather cloudy --step-minutes 480 --out out.csv
exact    sigp profiles {feeder} --load-shape shapes.csv --solar-shape shapes.csv --out out.csv
exact    sigp meters {feeder} meters.csv --map {site}-map.csv --unmetered zero --out out.csv
optimum  sigp solve {feeder} day.csv --v-max 1.04 --jobs 1 --out out.csv
optimum  sigp solve {feeder} day.csv --max-export-kw 15 --out out.csv
optimum  sigp solve {feeder} overload.csv --out out.csv
optimum  sigp check {feeder} day.csv --instants 2 --out out.csv
near     sigp control {feeder} day.csv --v-max 1.04 --out out.csv
near     sigp train {feeder} day.csv --v-max 1.04 --budget 6 --select even --targets v_pu:{end} --out model.sigp
near     sigp predict model.sigp day.csv --out out.csv
near     sigp control model.sigp overload.csv --out out.csv
near     sigp control model.sigp day.csv --out-of-service barn --gap 0.05 --learn learned.sigp --out out.csv
near     sigp evaluate model.sigp day.csv {plant} --out report
near     sigp sensors {feeder} day.csv --v-max 1.04 --count 0 --sensors sensors.csv --out out.csv
near     sigp train {feeder} day.csv --budget 6 --select even --sensors sensors.csv --out sensing.sigp
near     sigp control sensing.sigp readings.csv --risk 0.05 --out out.csv
exact    feeder = sigp.read_feeder({source})
exact    names = [*feeder.theta_names, *feeder.setpoint_names, *feeder.inverters]
exact    day = sigp.read_conditions("day.csv", feeder); theta = day.to_numpy()[3]
exact    v_pu = sigp.power_flow(feeder, theta).v_pu
exact    loss_kw = sigp.power_flow(feeder, day).loss_kw
exact    made = sigp.synthetic_conditions(feeder, seed=1, step_minutes=60, hours=(12, 13))
exact    metered = sigp.read_meters("meters.csv", feeder, map="{site}-map.csv", unmetered="zero")
exact    sigp.write_feeder(feeder, "{converted}"); same = sigp.read_feeder("{converted}").theta_names
optimum  opf = sigp.OPF(feeder, 0.95, 1.04); solution = opf.solve(theta, targets="v_pu")
optimum  status = solution.status
optimum  setpoints = solution.setpoints
optimum  import_kw = solution.import_kw
optimum  v_pu = solution.flow.v_pu
optimum  jacobian = solution.jacobian
optimum  prices = solution.multipliers["balance_p"]
optimum  status = opf.solve(sigp.read_conditions("overload.csv", feeder).iloc[1]).status
near     setpoints = sigp.LinearizedOPF(opf).solve(theta)
exact    agrees = sigp.cross_check(opf, theta).finite_differences < 1e-4
optimum  inputs = torch.tensor(theta, requires_grad=True); setpoints = sigp.OPFLayer(opf, backend="kkt")(inputs)
optimum  setpoints[0].backward(); jacobian = inputs.grad
optimum  sigp.label(opf, day[:4], workers=sigp.Workers(jobs=1)).save("labels")
optimum  dataset = sigp.load_dataset("labels").extend(day[4:]); setpoints = dataset.values
near     sigp.fit(dataset).save("fitted.sigp"); model = sigp.load("fitted.sigp"); setpoints = model.predict(day[2:4])
near     setpoints = model.to_torch()(inputs[None])
near     setpoints = sigp.train(opf, day[:4], 4, select="even").extend(day[4:]).predict(theta, return_std=True)[0]
near     decision = sigp.Controller(model).step(theta); status = decision.status
near     import_kw = decision.import_kw
near     table = sigp.Controller(opf).run(day[2:4])
near     instants = sigp.evaluate(model, day[2:4]).metrics["instants"]
near     placed = sigp.place_sensors(opf, day, 1)["std"].size
near     observer = sigp.Controller(sigp.load("sensing.sigp"), risk=0.05)
near     v_pu = observer.observe(pd.read_csv("readings.csv").iloc[0].to_dict()).estimate.v_pu
"""
_OTHERS = """
exact    sigp flow case.m --out out.csv
exact    sigp flow street.dss --out out.csv
exact    sigp convert feeder.csv --inverters inverters.csv --out out.csv
exact    sigp flow nowhere.csv --out out.csv
optimum  sigp solve feeder.csv day.csv --free-substation --out out.csv
optimum  sigp solve feeder.csv day.csv --v-max 1.04 --solver cone --out out.csv
near     sigp train feeder.csv day.csv --budget 6 --select even --method si-gp --out paper.sigp
near     sigp predict paper.sigp day.csv --out out.csv
exact    import pandapower as pp; net = pp.create_empty_network(); pp.create_buses(net, 2, 0.4)
exact    pp.create_ext_grid(net, 0)
exact    pp.create_line(net, 0, 1, 0.3, "NAYY 4x50 SE"); pp.create_load(net, 1, 0.01); pp.create_sgen(net, 1, 0.02)
exact    feeder = sigp.read_feeder(net); v_pu = sigp.power_flow(feeder).v_pu
exact    sigp.write_setpoints(net, feeder, np.array([15.0, -3.0])); written = net.sgen[["p_mw", "q_mvar"]].to_numpy()
exact    x = torch.linspace(0, 3, 5, dtype=torch.float64)[:, None]
exact    samples = x, x[:, 0].sin(), x.cos(); from sigp import gp
optimum  mean = gp.GradientGP(*samples, kernel=gp.RBFGradientKernel()).fit().predict(x[:4] + 0.3)[0]
optimum  slopes = gp.GradientGP(*samples, kernel=gp.Matern52GradientKernel()).fit().predict_gradient(x[:4] + 0.3)
"""
_BALANCED = {"feeder": "feeder.csv", "source": '"feeder.csv"', "converted": "copy.csv", "end": "home"}
_PHASES = {"feeder": "street.dss --phases", "source": '"street.dss", phases=True', "converted": "copy.json"}
_TEXTS = {
    "balanced": _BOTH_PHYSICS.format(**_BALANCED, site="bus", phases="", plant=""),
    "phases": _BOTH_PHYSICS.format(**_PHASES, site="load", end="home.1", phases="--phases", plant="--plant street.dss"),
    "others": _OTHERS,
}
PROGRAMS = {name: [line.split(maxsplit=1) for line in text.strip().splitlines()] for name, text in _TEXTS.items()}
