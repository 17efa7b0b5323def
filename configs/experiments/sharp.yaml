# The sharp look beside the plain picture, from the same streams. The report shows crops of both.
task: picture
data: data/kodak
codecs: ["look:sharp,quality=1+2+3+4", "look:sharp,decoder=plain,quality=1+2+3+4"]
anchor: look:sharp,decoder=plain,quality=1+2+3+4
perceptual: true
examples: 4
output: runs/sharp-results
