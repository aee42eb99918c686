#include "formats/driver/cluster_tally.h"

#include "io/base/error.h"

namespace diskport {

ClusterTally::Page* ClusterTally::find_page(uint64_t number) const {
  if (last_.page != nullptr && last_.number == number) return last_.page;
  const auto found = pages_.find(number);
  if (found == pages_.end()) return nullptr;
  last_.number = number;
  return last_.page = &found->second;
}

void ClusterTally::add(HostRange range, uint64_t times) {
  constexpr uint64_t kNodeSize = 48;  // about what a map spends on each element
  if (range.length == 0) return;
  const uint64_t last = (range.end().value() - 1) >> cluster_bits_;
  for (uint64_t cluster = range.offset.value() >> cluster_bits_; cluster <= last; ++cluster) {
    Page* page = find_page(cluster / kPageClusters);
    if (page == nullptr) page = &pages_[cluster / kPageClusters];
    uint8_t& byte_count = (*page)[cluster % kPageClusters];
    if (byte_count == 0) ++clusters_used_;
    if (byte_count == kInOverflow) {
      overflow_[cluster] += times;
    } else if (byte_count + times >= kInOverflow) {
      overflow_[cluster] = byte_count + times;
      byte_count = kInOverflow;
    } else {
      byte_count = static_cast<uint8_t>(byte_count + times);
    }
    highest_count_ =
        std::max(highest_count_, byte_count == kInOverflow ? overflow_[cluster] : byte_count);
    if ((pages_.size() * (sizeof(Page) + kNodeSize)) + (overflow_.size() * kNodeSize) >
        kMaxMemory) {
      fail(EFBIG, "{}: too many clusters to count in {} MiB; use `qemu-img check`", file_name_,
           kMaxMemory / kMiB);
    }
  }
  end_ = std::max(end_, last + 1);
}

uint64_t ClusterTally::count(uint64_t cluster) const {
  const Page* page = find_page(cluster / kPageClusters);
  if (page == nullptr) return 0;
  const uint8_t byte_count = (*page)[cluster % kPageClusters];
  return byte_count == kInOverflow ? overflow_.at(cluster) : byte_count;
}

bool ClusterTally::any_used(HostRange range) const {
  if (range.length == 0) return false;
  const uint64_t last = (range.end().value() - 1) >> cluster_bits_;
  for (uint64_t cluster = range.offset.value() >> cluster_bits_; cluster <= last; ++cluster) {
    if (count(cluster) != 0) return true;
  }
  return false;
}

uint64_t ClusterTally::next_used(uint64_t cluster) const {
  if (count(cluster) != 0) return cluster;
  for (auto page = pages_.lower_bound(cluster / kPageClusters); page != pages_.end(); ++page) {
    const uint64_t first = page->first * kPageClusters;
    for (uint64_t slot = cluster > first ? cluster - first : 0; slot < kPageClusters; ++slot) {
      if (page->second[slot] != 0) return first + slot;
    }
  }
  return end_;
}

}  // namespace diskport
