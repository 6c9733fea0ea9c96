# The across-country model (MACE), with a country a trait. The covariances are illustrative.
#
# proofs.csv has a line a bull: `animal`, and for each country his deregressed proof and effective daughters, as
# `rrtdm deregress` writes them. Both are empty where he has no daughters. The proofs are breeding values, each in its
# country's own unit and on its own base. The pedigree has the bulls of all countries and their ancestors.
version: 1
output: results

records:
  file: proofs.csv

pedigree:
  file: pedigree.csv
  groups: {years: [1990, 2000, 2010], variance: 1}

models:
  milk:
    traits: [north, south]
    weights: {north: north_edc, south: south_edc}
    effects:
      country: {type: fixed}  # a mean for each trait, which takes up the countries' bases
      genetic: {type: genetic}
    covariances:
      genetic:  # standard deviations of 700, and a correlation of 0.9
        - [490000, 441000]
        - [441000, 490000]
    # Of one daughter: the genetic variance times (4 − h²) / h², here for h² = 0.4. No daughter is in two countries.
    residual:
      - [4410000, 0]
      - [0, 4410000]

dyd: false
