from skimage import data, feature

import vcm


def faces(smallest: int = 40) -> vcm.Network:
    cascade = feature.Cascade(data.lbp_frontal_face_cascade_filename())

    def find(image: vcm.Pixels) -> list[vcm.Prediction]:
        found = cascade.detect_multi_scale(image, 1.2, 1, (smallest, smallest), image.shape[:2])
        return [vcm.Prediction(0, "face", 1.0, [one["c"], one["r"], one["width"], one["height"]]) for one in found]

    return vcm.FunctionNetwork(find, "detection", ["face"])
