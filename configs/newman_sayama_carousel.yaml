# A mill around a core that stands still: Newman and Sayama 2008, at a blind angle of 0.04π.
model: {name: newman_sayama, blind_angle: 0.12566}
particles: 500
replicas: 2
