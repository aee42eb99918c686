#pragma once

#include <string>

#include "formats/block/backing_chain.h"
#include "tests/support/helpers.h"
#include "tests/support/memory_file.h"

namespace diskport::test {

// A layer that is drawn with one character for each block:
//   D  data          Z  zeros                     .  unallocated    L  lost
//   E  encoded data  P  zeros that have storage   !  map() fails    C  data past the file's end
// It returns at most one block at a time, and leaves merging to the chain.
class FakeLayer final : public Layer, private ExtentDecoder {
 public:
  // Where the layer has data, it has the bytes of noise() for this seed at the same offset.
  FakeLayer(std::string blocks, uint64_t block_size, uint64_t seed)
      : blocks_(std::move(blocks)),
        block_size_(block_size),
        file_(noise((blocks_.find_last_of("DE") + 1) * block_size, seed)) {}

  size_t map_calls() const { return map_calls_; }

  const std::string& name() const override { return file_.name(); }
  uint64_t size() const override { return blocks_.size() * block_size_; }
  ExtentDecoder* decoder() override { return this; }

  Task<Extent> map(GuestOffset offset, uint64_t length) override {
    ++map_calls_;
    if (length == 0 || !fits(offset.value(), length, size())) fail(ERANGE, "outside the layer");
    const uint64_t index = offset.value() / block_size_;
    const HostOffset start(index * block_size_);
    Extent extent = Extent::of(Extent::kUnallocated, block_size_);
    switch (blocks_[index]) {
      case 'D': extent = Extent::data(file_, start, block_size_); break;
      case 'C': extent = Extent::data(file_, start + size(), block_size_); break;
      case 'E': extent.kind = Extent::kEncoded; break;
      case 'Z':
      case 'P': extent.kind = Extent::kZero; break;
      case 'L': extent.kind = Extent::kLost; break;
      case '!': fail(EBADF, "the table cannot be read");
      default: break;
    }
    extent.has_storage = blocks_[index] == 'P';
    extent.token = index;
    co_return extent.subrange(offset.value() % block_size_, length);
  }

 private:
  Task<> decode(uint64_t token, GuestOffset offset, Bytes into) override {
    return file_.read(HostOffset((token * block_size_) + (offset.value() % block_size_)), into);
  }

  const std::string blocks_;
  const uint64_t block_size_;
  MemoryFile file_;
  size_t map_calls_ = 0;
};

// Returns fake layers, the top one first. The seed of each is its index.
inline std::vector<std::shared_ptr<Layer>> fake_layers(const std::vector<std::string>& drawings,
                                                       uint64_t block_size) {
  std::vector<std::shared_ptr<Layer>> layers;
  layers.reserve(drawings.size());
  for (const std::string& blocks : drawings)
    layers.push_back(std::make_shared<FakeLayer>(blocks, block_size, layers.size()));
  return layers;
}

inline BackingChain fake_chain(const std::vector<std::string>& drawings, uint64_t block_size,
                               LostBytes lost = LostBytes::kFail) {
  return {fake_layers(drawings, block_size), drawings.front().size() * block_size, lost};
}

}  // namespace diskport::test
