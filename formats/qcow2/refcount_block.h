#pragma once

#include "formats/qcow2/header.h"

namespace diskport::qcow2 {

// Reads and writes the refcounts in a refcount block, or in a part of one. They are 1 to 64 bits
// wide. Those narrower than a byte fill it from its least significant bit; the others are
// big-endian.
class RefcountCodec {
 public:
  explicit RefcountCodec(const Header& header) : bits_(uint64_t{1} << header.refcount_order) {}

  uint64_t max() const { return UINT64_MAX >> (64 - bits_); }
  uint64_t entries_in(uint64_t bytes) const { return bytes * 8 / bits_; }

  // REQUIRES: `index` is less than entries_in(block.size()).
  uint64_t get(ConstBytes block, uint64_t index) const {
    const uint64_t bit = index * bits_;
    if (bits_ == kUsualBits) return array_in<Be16>(block)[index];
    if (bits_ < 8) return (uint64_t{block[bit / 8]} >> (bit % 8)) & max();
    uint64_t count = 0;
    for (const uint8_t byte : block.subspan(bit / 8, bits_ / 8)) count = (count << 8) | byte;
    return count;
  }

  // REQUIRES: `index` is less than entries_in(block.size()), and `count` is at most max().
  void set(Bytes block, uint64_t index, uint64_t count) const {
    const uint64_t bit = index * bits_;
    if (bits_ == kUsualBits) {
      writable_array_in<Be16>(block)[index] = static_cast<uint16_t>(count);
      return;
    }
    if (bits_ < 8) {
      uint8_t& byte = block[bit / 8];
      byte = static_cast<uint8_t>((byte & ~(max() << (bit % 8))) | (count << (bit % 8)));
      return;
    }
    const Be64 wide = count;
    copy_bytes(bytes_of(wide).last(bits_ / 8), block.subspan(bit / 8));
  }

  // Returns the first index after `index` whose refcount may differ, or else `end`.
  uint64_t end_of_run(ConstBytes block, uint64_t index, uint64_t end) const {
    const uint64_t width = bits_ / 8;
    if (width == 0) return index + 1;
    return index + count_repeats(block.subspan(index * width, (end - index) * width), width);
  }

 private:
  static constexpr uint64_t kUsualBits = 16;

  uint64_t bits_;
};

}  // namespace diskport::qcow2
