"""Read a file of samples: text, a spreadsheet, or what NumPy, MATLAB or Octave saved."""
