"""Find the stimuli in a recording: their times, their rate, their site and their strength."""
