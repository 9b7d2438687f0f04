"""References that several methods cite."""

CERLIANI_2022 = (
    "Cerliani L, Bhandari R, De Angelis L, van der Zwaag W, Bazin PL, Gazzola V, Keysers C (2022). "
    "Predictive coding during action observation: a depth-resolved intersubject functional "
    "correlation study at 7T. Cortex 148, 121–138."
)
FINN_2019 = (
    "Finn ES, Huber L, Jangraw DC, Molfese PJ, Bandettini PA (2019). Layer-dependent activity in "
    "human prefrontal cortex during working memory. Nature Neuroscience 22, 1687–1695."
)
KOKAL_2010 = (
    "Kokal I, Keysers C (2010). Granger causality mapping during joint actions reveals evidence "
    "for forward models that could overcome sensory-motor delays. PLoS ONE 5(10), e13507."
)
SHAROH_2019 = (
    "Sharoh D, van Mourik T, Bains LJ, Segaert K, Weber K, Hagoort P, Norris DG (2019). Laminar "
    "specific fMRI reveals directed interactions in distributed networks during language "
    "processing. PNAS 116(42), 21185–21190."
)
SMIRNOV_2017 = (
    "Smirnov D, Lachat F, Peltola T, Lahnakoski JM, Koistinen OP, Glerean E, Vehtari A, Hari R, "
    "Sams M, Nummenmaa L (2017). Brain-to-brain hyperclassification reveals action-specific motor "
    "mapping of observed actions in humans. PLoS ONE 12(12), e0189508."
)
NIPYPE = (
    "Gorgolewski K, Burns CD, Madison C, Clark D, Halchenko YO, Waskom ML, Ghosh SS (2011). "
    "Nipype: a flexible, lightweight and extensible neuroimaging data processing framework in "
    "Python. Frontiers in Neuroinformatics 5, 13."
)
