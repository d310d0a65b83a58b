"""The application: `deblur`, its repairs, PSF estimation, files and the command. The toolkit never imports it."""
