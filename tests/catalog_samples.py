"""The same two stars, as many programs and people write them."""

XY = [[10.5, 20.25], [300.0, 7.0]]
IRAF_HEADER = "#K IRAF       = NOAO/IRAFV2.16          version    %-23s\n#\n"
IRAF_COO = (
    IRAF_HEADER + "#N XCENTER   YCENTER   MAG      ID  \\\n"
    "#U pixels    pixels    #        #   \\\n#F %-13.3f   %-10.3f   %-9.3f   %-6d \\\n#\n"
    "   11.500    21.250    -3.000   1\n   301.000   8.000     INDEF    2\n"
)
IRAF_ALS = (
    IRAF_HEADER + "#N ID    XCENTER   YCENTER   MAG         \\\n"
    "#U ##    pixels    pixels    magnitudes  \\\n#F %-9d  %-10.3f   %-10.3f   %-12.3f\n#\n"
    "#N         SHARPNESS   CHI         \\\n#U         ##          ##          \\\n"
    "#F         %-23.3f     %-12.3f\n#\n"
    f"{'1        11.500    21.250    17.000':79}\\\n           0.010       1.200\n"
    f"{'2        301.000   8.000     INDEF':79}\\\n           0.020       0.900\n"
)
DAOPHOT_HEADER = (
    " NL    NX    NY  LOWBAD HIGHBAD  THRESH     AP1  PH/ADU  RNOISE    FRAD\n"
    "  {}  1024  1024    90.0 60000.0   20.00    3.00    2.00    3.00    2.50\n\n"
)
SAMPLES = {
    "ds9": "# Region file format: DS9 version 4.1\nglobal color=green\nimage\n"
    "circle(11.5,21.25,5) # text={a; b}\npoint(301,8) # point=x\n",
    "ds9, one line": "physical; ellipse 11.5 21.25 3 2 0; box(301,8,4,4,0)",
    "ds9, no system": "circle(11.5,21.25,5)\nannulus(301,8,3,6)",
    "ds9, rings": "image\nannulus(11.5,21.25,3,6,9)\npanda(301,8,0,360,4,1,5,2)",
    "ds9, old points": "global width=1\nimage; circle point 11.5 21.25; +x point(301,8)",
    "ipac": "\\fixlen = T\n|   name|     x|     y|\n|   char|double|double|\n"
    "  #1 a     10.5  20.25\n  b       300.0    7.0\n",
    "markdown": "| x | y |\n|---|---|\n| 10.5 | 20.25 |\n| 300 | 7 |\n",
    "iraf coo": IRAF_COO,
    "iraf als": IRAF_ALS,
    "daophot": DAOPHOT_HEADER.format(1) + "      1   11.500   21.250-10.1\n  2  301.0  8.0  -3.0\n",
    "daophot ap": DAOPHOT_HEADER.format(2) + "  1  11.5  21.25  14.0\n   100.1  3.1  0.0  0.01\n\n"
    "  2  301.0  8.0  15.0\n   100.2  3.0  0.0  0.02\n",
    "iraf names": "XCENTER,YCENTER\n11.5,21.25\n301,8",
    "photutils names": "xcenter,ycenter\n10.5,20.25\n300,7",
    "sdss": "rowc,colc\n20.75,11\n7.5,300.5",
    "sourcextractor++": "pixel_centroid_x,pixel_centroid_y\n11.5,21.25\n301,8",
    "casu": "X_coordinate,Y_coordinate\n11.5,21.25\n301,8",
    "two lines in a cell": 'note,x,y,more\n"a\nb",10.5,20.25,\nc,300,7,"d\n""e"", f"',
    "header again": "name,x,y\na,10.5,20.25\nname,x,y\nb,300,7",
    "median of a stack": "how,x,y\nmedian,10.5,20.25\nmedian,300,7",
    "note that says mean": "x,y,note\n10.5,20.25,ok\n300,7,mean",
    "remark": "x y\n10.5 20.25 # bright one\n300 7",
}
ECSV = (
    "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: n, datatype: string}\n"
    "# - {name: x, datatype: float64}\n# - {name: y, datatype: float64}\nn x y\n"
    "a 10.5 20.25\nb 300 7\n"
)
