# What to show of ../flights.yaml, for `fastgame report` and `fastgame export`.
title: Flights from New York
figures:
  flights: {title: Flights a week, smooth: true}
  planes: {title: Planes seen in four weeks}
  delay: {title: Mean delay, unit: min}
  growth: {title: Growth in four weeks, change: flights, over: 28d, relative: true}
  by_origin: {title: By airport, adds_up_to: flights, smooth: true}
  by_carrier: {title: By airline, smooth: true, hide: {relative_error: 0.5}}
