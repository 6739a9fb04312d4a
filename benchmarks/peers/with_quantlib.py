"""QuantLib's finite-difference engines, with their default schemes."""

import QuantLib as ql

TODAY = ql.Date(1, 1, 2025)
DAYS = ql.Actual360()
MONTHS = [TODAY + 30 * k for k in range(1, 13)]
ql.Settings.instance().evaluationDate = TODAY


def curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def stock(rate, sigma):
    volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, DAYS)
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        curve(0),
        curve(rate),
        ql.BlackVolTermStructureHandle(volatility),
    )


def put(strike):
    return ql.PlainVanillaPayoff(ql.Option.Put, strike)


def american(strike):
    return ql.VanillaOption(put(strike), ql.AmericanExercise(TODAY, TODAY + 90))


def price(option, engine):
    option.setPricingEngine(engine)
    return [option.NPV()]


def american_put(grid):
    process = stock(0.1, 0.2)
    return lambda: price(american(100), ql.FdBlackScholesVanillaEngine(process, *grid))


def bermudan_put(grid):
    process, option = stock(0.05, 0.3), ql.VanillaOption(put(100), ql.BermudanExercise(MONTHS))
    return lambda: price(option, ql.FdBlackScholesVanillaEngine(process, *grid))


def swing_option(grid):
    process = stock(0.05, 0.3)
    option = ql.VanillaSwingOption(put(100), ql.SwingExercise(MONTHS), 0, 4)
    return lambda: price(option, ql.FdSimpleBSSwingEngine(process, *grid))


def heston_put(grid):
    spot = ql.QuoteHandle(ql.SimpleQuote(10))
    model = ql.HestonModel(ql.HestonProcess(curve(0.1), curve(0), spot, 0.0625, 5, 0.16, 0.9, 0.1))
    return lambda: price(american(10), ql.FdHestonVanillaEngine(model, *grid))


# Early exercise makes the time error first order, so the best grids have more steps than nodes.
ENTRIES = {
    "american-put": {
        "steps, nodes": (
            american_put,
            [(n, round(12 * n**0.5)) for n in (250, 1000, 4000, 10000, 13000, 16000, 24000)],
        )
    },
    # With dates the steps are of second order, and the best grids have a few nodes to each step.
    "bermudan-put": {
        "steps, nodes": (bermudan_put, [(240 * k, 600 * k) for k in (1, 2, 4, 6, 8, 12)])
    },
    "swing-option": {
        "steps, nodes": (swing_option, [(120 * k, 400 * k) for k in (1, 2, 4, 6, 8, 12, 16)])
    },
    "heston-put": {
        "steps, prices, variances": (
            heston_put,
            [(n * n // 4, 6 * n, 2 * n) for n in (8, 12, 16, 20, 24, 28, 32, 40)],
        )
    },
}
