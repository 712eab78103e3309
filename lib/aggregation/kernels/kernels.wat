;; SIMD loops over float32 arrays. After a change, run `deno run -A tools/build_wasm.ts`.
;;
;; Addresses are in bytes. A range holds at least one vector of four numbers, and only whole ones.
;;
;; `peak` and `blend` find the largest magnitude by comparing bits. Shifted left to drop the sign,
;; floats order like unsigned integers, with infinity above every finite number and NaN above that.
(module
  (memory (export "memory") 0)

  ;; The largest of four shifted magnitudes, as a float again.
  (func $largest (param $bits v128) (result f32)
    (local.set $bits
      (i32x4.max_u
        (local.get $bits)
        (i8x16.shuffle 8 9 10 11 12 13 14 15 0 1 2 3 4 5 6 7 (local.get $bits) (local.get $bits))))
    (local.set $bits
      (i32x4.max_u (local.get $bits) (i32x4.splat (i32x4.extract_lane 1 (local.get $bits)))))
    (f32x4.extract_lane 0 (i32x4.shr_u (local.get $bits) (i32.const 1))))

  ;; Returns the largest magnitude from $at to $end.
  (func (export "peak") (param $at i32) (param $end i32) (result f32)
    (local $bits v128)
    (loop $next
      (local.set $bits
        (i32x4.max_u (local.get $bits) (i32x4.shl (v128.load (local.get $at)) (i32.const 1))))
      (local.set $at (i32.add (local.get $at) (i32.const 16)))
      (br_if $next (i32.ne (local.get $at) (local.get $end))))
    (call $largest (local.get $bits)))

  ;; Replaces each x from $at to $end by m + $ratio * (x - m), with m from the array at $mean.
  ;; Returns the largest magnitude of x.
  (func (export "blend")
    (param $at i32) (param $end i32) (param $mean i32) (param $ratio f32) (result f32)
    (local $bits v128) (local $ratios v128) (local $x v128) (local $m v128)
    (local.set $ratios (f32x4.splat (local.get $ratio)))
    (loop $next
      (local.set $x (v128.load (local.get $at)))
      (local.set $m (v128.load (local.get $mean)))
      (local.set $bits (i32x4.max_u (local.get $bits) (i32x4.shl (local.get $x) (i32.const 1))))
      (v128.store
        (local.get $at)
        (f32x4.add
          (local.get $m)
          (f32x4.mul (local.get $ratios) (f32x4.sub (local.get $x) (local.get $m)))))
      (local.set $mean (i32.add (local.get $mean) (i32.const 16)))
      (local.set $at (i32.add (local.get $at) (i32.const 16)))
      (br_if $next (i32.ne (local.get $at) (local.get $end))))
    (call $largest (local.get $bits)))

  ;; In float64, two numbers at a time: for each m from $at to $end and r from the array at $recent,
  ;; takes m + $share * (r - m). That replaces m, rounded; and r becomes the new m plus $gain times
  ;; what the rounding dropped.
  (func (export "merge")
    (param $at i32) (param $end i32) (param $recent i32) (param $share f64) (param $gain f64)
    (local $shares v128) (local $gains v128) (local $m v128) (local $exact v128)
    (local.set $shares (f64x2.splat (local.get $share)))
    (local.set $gains (f64x2.splat (local.get $gain)))
    (loop $next
      (local.set $m (f64x2.promote_low_f32x4 (v128.load64_zero (local.get $at))))
      (local.set $exact
        (f64x2.add
          (local.get $m)
          (f64x2.mul
            (local.get $shares)
            (f64x2.sub
              (f64x2.promote_low_f32x4 (v128.load64_zero (local.get $recent)))
              (local.get $m)))))
      (local.set $m (f32x4.demote_f64x2_zero (local.get $exact)))
      (v128.store64_lane 0 (local.get $at) (local.get $m))
      (local.set $m (f64x2.promote_low_f32x4 (local.get $m)))
      (v128.store64_lane 0
        (local.get $recent)
        (f32x4.demote_f64x2_zero
          (f64x2.add
            (local.get $m)
            (f64x2.mul (local.get $gains) (f64x2.sub (local.get $exact) (local.get $m))))))
      (local.set $recent (i32.add (local.get $recent) (i32.const 8)))
      (local.set $at (i32.add (local.get $at) (i32.const 8)))
      (br_if $next (i32.ne (local.get $at) (local.get $end))))))
