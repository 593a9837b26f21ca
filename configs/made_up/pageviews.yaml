# Daily visitors of each page, by country and project, in the shape of Wikimedia's private release.
# `python configs/make_up_data.py pageviews demo/pageviews` writes an input.
input:
  path: ../../demo/pageviews/*.parquet
  time: time
steps:
  start: 2024-01-01T00:00:00Z
  every: 1d
privacy:
  rho: 0.015  # for each day of a visitor
  unit:
    field: visitor
    allowance: 3.1623  # the square root of 10, since each of a day's 10 pages costs 1
    per: 1d
    protect: period
releases:
  views:
    kind: distinct  # a visitor counts once on a page
    key: [country, project, page]
    keys: discover
    select: period  # a page appears only on the days on which it has enough visitors
    min_count: 20
output:
  path: ../../demo/pageviews-out
