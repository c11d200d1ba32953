"""Our simulator beside others: stored runs of PSS/E and OpenIPSL, and ANDES run here."""
