export { default as decodeJpeg, init as initJpeg } from "npm:@jsquash/jpeg@1.6.0/decode.js";
