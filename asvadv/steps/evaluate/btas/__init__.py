"""The steps that evaluate audio-visual countermeasures, alone and in a cascade."""
