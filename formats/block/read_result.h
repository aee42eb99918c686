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
    Pipe* pipe = nullptr;  // kPiped: holds the bytes, after those of earlier fragments
  };

  struct Options {
    bool allow_holes = false;
    PipePool* pipes = nullptr;  // null forbids kPiped
  };

  explicit ReadResult(Options options) : options_(options) {}

  // Reads the range. Afterwards all its data is in memory or in pipes, so sending it cannot run
  // into a read error.
  // REQUIRES: it has not been called before, and the range is not empty.
  Task<> gather(const BackingChain& chain, GuestOffset offset, uint64_t length);

  // The fragments cover the range in order, without gaps.
  std::span<const Fragment> fragments() const { return {fragments_.data(), fragments_.size()}; }
  // REQUIRES: the fragment is of kind kMemory.
  ConstBytes memory_of(const Fragment& fragment) const {
    return buffer_.bytes().subspan(fragment.position, fragment.length);
  }

 private:
  bool is_worth_seeking_holes(const ChainExtent& mapped) const;
  Task<> plan_around_holes(ChainExtent rest, ChainExtents& to_copy);
  bool is_worth_splicing(const ChainExtent& mapped) const;
  Task<> plan_spliced(ChainExtent mapped, ChainExtents& to_copy);
  void plan(const ChainExtent& mapped, ChainExtents& to_copy);
  Task<uint64_t> splice(const Extent& extent);
  void add(Fragment::Kind kind, uint64_t length, Pipe* pipe = nullptr);

  Options options_;
  uint64_t planned_ = 0;  // the total length of fragments_
  Buffer buffer_;
  boost::container::small_vector<Fragment, 1> fragments_;
  std::vector<PipePool::Lease> pipes_;
};

}  // namespace diskport
