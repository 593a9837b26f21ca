# In the shape of Google's COVID-19 Community Mobility Reports: each day's visitors to each category
# of place, at three levels of region. The budget protects all that a person does in one day.
#
#   python configs/make_up_data.py mobility demo/mobility
#   fastgame run configs/made_up/mobility.yaml
input:
  path: ../../demo/mobility/*.parquet
  time: time
steps:
  start: 2020-03-02T00:00:00Z
  every: 1d
  count: 30
privacy:
  rho: 0.05                     # for each day
  unit:
    field: person
    allowance: 2                # 2 x 2 = four pairs of a category and a region a day, at each level
    per: 1d
    protect: period
releases:
  countries:
    kind: distinct
    key: [country, category]
    keys:
      country: [A, B]
      category: [retail, grocery, parks, transit, workplaces]
  states:
    kind: distinct
    key: [state, category]
    keys:
      state: [A1, A2, A3, B1, B2, B3]
      category: [retail, grocery, parks, transit, workplaces]
    share: 2
  counties:
    kind: distinct
    key: [county, category]
    keys:
      county: [A1-1, A1-2, A1-3, A1-4, A2-1, A2-2, A2-3, A2-4, A3-1, A3-2, A3-3, A3-4,
               B1-1, B1-2, B1-3, B1-4, B2-1, B2-2, B2-3, B2-4, B3-1, B3-2, B3-3, B3-4]
      category: [retail, grocery, parks, transit, workplaces]
    share: 4                    # the smallest counts need the least noise
output:
  path: ../../demo/mobility-out
