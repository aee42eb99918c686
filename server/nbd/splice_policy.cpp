#include "server/nbd/splice_policy.h"

#include <algorithm>

namespace diskport::nbd {
namespace {

// A client that the fault holds up reads between these rates.
constexpr double kMinSuspectRate = 0.75 * kGiB;
constexpr double kMaxSuspectRate = 1.75 * kGiB;
// Copying costs the server CPU time, so it has to be faster by this factor.
constexpr double kMinGain = 1.25;
// Splicing is tried again after this much, in case it was slow only by chance.
constexpr uint64_t kMaxCopiedSample = kGiB;
constexpr uint64_t kMaxSplicedSample = 8 * kGiB;

}  // namespace

bool SplicePolicy::is_needed() {
#ifdef __x86_64__
  return __builtin_cpu_is("amdfam19h") != 0;
#else
  return false;
#endif
}

void SplicePolicy::note_sent(uint64_t size, bool is_spliced, Clock::time_point now) {
  if (is_spliced != allows_splicing_) {
    // This reply could not be spliced, or was made before the last switch.
    warm_up_left_ = kWarmUp;
  } else if (warm_up_left_ != 0) {
    warm_up_left_ -= std::min(warm_up_left_, size);
  } else {
    sample_bytes_ += size;
    const double rate = static_cast<double>(sample_bytes_) /
                        std::chrono::duration<double>(now - sample_start_).count();
    if (!(is_spliced ? judge_spliced(rate) : judge_copied(rate))) return;
  }
  sample_start_ = now;
  sample_bytes_ = 0;
}

bool SplicePolicy::judge_spliced(double rate) {
  if (sample_bytes_ < spliced_sample_size_) return false;
  spliced_rate_ = rate;
  allows_splicing_ = rate < kMinSuspectRate || rate > kMaxSuspectRate;
  return true;
}

bool SplicePolicy::judge_copied(double rate) {
  const bool helps = rate >= kMinGain * spliced_rate_;
  if (sample_bytes_ < (helps ? kMaxCopiedSample : kMinSample)) return false;
  // Trials become rare for a client that is slow for another reason, such as its network.
  spliced_sample_size_ = helps ? kMinSample : std::min(2 * spliced_sample_size_, kMaxSplicedSample);
  allows_splicing_ = true;
  return true;
}

}  // namespace diskport::nbd
