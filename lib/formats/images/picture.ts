/** Decoded images, and the changes of colour and size that Pillow makes for torchvision. */

export interface Picture {
  height: number;
  width: number;
  /** Grey; grey and alpha; red, green and blue; or those and alpha. */
  channels: number;
  /** Row by row, with a pixel's channels side by side. */
  data: Uint8Array | Uint16Array;
}

function blank(like: Picture, changes: Partial<Picture>): Picture {
  const { height, width, channels } = { ...like, ...changes };
  const Class = like.data instanceof Uint16Array ? Uint16Array : Uint8Array;
  return { height, width, channels, data: new Class(height * width * channels) };
}

/** Alpha is dropped, or added as opaque. Grey is the luma of ITU-R 601. */
export function withChannels(picture: Picture, channels: number): Picture {
  if (picture.channels === channels) return picture;
  const result = blank(picture, { channels });
  const [from, to, step] = [picture.data, result.data, picture.channels];
  const opaque = 256 ** from.BYTES_PER_ELEMENT - 1;
  const next = step < 3 ? 0 : 1;
  for (let i = 0, at = 0; i < from.length; i += step) {
    const red = from[i], green = from[i + next], blue = from[i + 2 * next];
    if (channels < 3) to[at++] = 0.299 * red + 0.587 * green + 0.114 * blue + 0.5;
    else {
      to[at++] = red;
      to[at++] = green;
      to[at++] = blue;
    }
    if (channels % 2 === 0) to[at++] = step % 2 === 0 ? from[i + step - 1] : opaque;
  }
  return result;
}

/** Resizes one axis, whose neighbours lie `stride` apart. The triangle filter widens to shrink. */
function resizeAxis(picture: Picture, axis: "width" | "height", length: number): Picture {
  const old = picture[axis];
  if (old === length) return picture;
  const result = blank(picture, { [axis]: length });
  const [from, to] = [picture.data, result.data];
  const stride = picture.channels * (axis === "width" ? 1 : picture.width);
  const [ratio, lines] = [old / length, axis === "width" ? picture.height : 1];
  const reach = Math.max(1, ratio);
  for (let i = 0; i < length; i++) {
    const centre = (i + 0.5) * ratio;
    const first = Math.max(0, Math.round(centre - reach));
    const weights = new Float64Array(Math.min(old, Math.round(centre + reach)) - first)
      .map((_, k) => Math.max(0, 1 - Math.abs(first + k + 0.5 - centre) / reach));
    const total = weights.reduce((a, b) => a + b);
    for (let line = 0; line < lines; line++) {
      const source = (line * old + first) * stride;
      for (let j = 0; j < stride; j++) {
        let sum = 0;
        for (let k = 0; k < weights.length; k++) sum += weights[k] * from[source + k * stride + j];
        to[(line * length + i) * stride + j] = sum / total + 0.5;
      }
    }
  }
  return result;
}

/** Bilinear resizing with antialiasing. */
export function resized(picture: Picture, height: number, width: number): Picture {
  return resizeAxis(resizeAxis(picture, "width", width), "height", height);
}
