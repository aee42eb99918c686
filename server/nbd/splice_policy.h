#pragma once

#include <chrono>

#include "io/base/bytes.h"

namespace diskport::nbd {

// Decides whether the large reads of one connection are spliced or copied.
//
// Splicing is normally about twice as fast. But AMD's Zen 3 copies at only 1.6 GiB/s if, within
// their pages, the destination is 1 to 31 bytes after the source. A local client with buffers from
// malloc(), such as fio, runs into that when it receives whole pages of the page cache. The server
// cannot see those buffers. So when a client reads at about that rate, it tries copying, and goes
// on with that while it is clearly faster.
class SplicePolicy {
 public:
  using Clock = std::chrono::steady_clock;
  // A smaller reply is never spliced, and is not reported.
  static constexpr uint64_t kMinReplySize = 64 * kKiB;

  // Whether this processor may have the fault. On others, no reply needs to be reported.
  static bool is_needed();

  bool allows_splicing() const { return allows_splicing_; }
  void note_sent(uint64_t size, bool is_spliced, Clock::time_point now);

 private:
  // After a connection's start and after each switch, this much is slowed by cold buffers.
  static constexpr uint64_t kWarmUp = 16 * kMiB;
  static constexpr uint64_t kMinSample = 32 * kMiB;

  // These return whether the sample is complete.
  bool judge_spliced(double rate);
  bool judge_copied(double rate);

  bool allows_splicing_ = true;
  uint64_t warm_up_left_ = kWarmUp;
  // A sample is a series of replies that are all spliced or all copied.
  Clock::time_point sample_start_;
  uint64_t sample_bytes_ = 0;
  uint64_t spliced_sample_size_ = kMinSample;
  double spliced_rate_ = 0;  // of the last spliced sample, in bytes per second
};

}  // namespace diskport::nbd
