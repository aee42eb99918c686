#pragma once

#include "formats/block/backing_chain.h"
#include "io/base/buffer.h"
#include "io/file/pipe.h"

namespace diskport {

// The result of a read in the form that is cheapest to send.
class ReadResult {
 public:
  struct Fragment {
    enum Kind : uint8_t { kHole, kMemory, kPiped };

    Kind kind = kHole;
    uint64_t position = 0;  // from the start of the read
    uint64_t length = 0;
    Pipe* pipe = nullptr;  // kPiped: holds the bytes, behind those of earlier fragments
  };

  struct Options {
    bool allow_holes = false;
    PipePool* pipes = nullptr;  // null forbids kPiped
  };

  explicit ReadResult(Options options) : options_(options) {}

  // Call once. When it has ended every byte is at hand, so sending cannot meet a read error.
  Task<> gather(const BackingChain& chain, GuestOffset offset, uint64_t length);

  // In order, without gaps.
  std::span<const Fragment> fragments() const { return {fragments_.data(), fragments_.size()}; }
  ConstBytes memory_of(const Fragment& fragment) const {
    return buffer_.bytes().subspan(fragment.position, fragment.length);
  }

 private:
  bool is_worth_probing(const ChainExtent& mapped) const;
  Task<> plan_around_holes(ChainExtent mapped, ChainExtents& to_copy);
  bool is_worth_splicing(const ChainExtent& mapped) const;
  Task<> plan_spliced(ChainExtent mapped, ChainExtents& to_copy);
  void plan(const ChainExtent& mapped, ChainExtents& to_copy);
  Task<uint64_t> splice(const Extent& extent);
  void add(Fragment::Kind kind, uint64_t length, Pipe* pipe = nullptr);

  Options options_;
  uint64_t planned_ = 0;
  Buffer buffer_;
  boost::container::small_vector<Fragment, 1> fragments_;
  std::vector<PipePool::Lease> pipes_;
};

}  // namespace diskport
