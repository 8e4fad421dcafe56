from guardstats.simulation.designs import *
