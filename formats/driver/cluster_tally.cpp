#include "formats/driver/cluster_tally.h"

#include "io/base/error.h"

namespace diskport {

ClusterTally::Page* ClusterTally::search_page(uint64_t number) const {
  const auto found = pages_.find(number);
  if (found == pages_.end()) return nullptr;
  last_.number = number;
  return last_.page = &found->second;
}

void ClusterTally::add_within_page(uint64_t first, uint64_t end, uint64_t times) {
  Page* page = find_page(first / kPageClusters);
  if (page == nullptr) page = &pages_[first / kPageClusters];
  const Bytes counts = Bytes(*page).subspan(first % kPageClusters, end - first);
  if (const uint64_t sum = counts[0] + times; sum < kInOverflow && end_of_run(first, end) == end) {
    clusters_used_ += counts[0] == 0 ? counts.size() : 0;
    highest_count_ = std::max(highest_count_, sum);
    std::ranges::fill(counts, sum);
    return;
  }
  uint64_t highest = highest_count_;
  uint64_t newly_used = 0;
  for (uint64_t cluster = first; cluster < end; ++cluster) {
    uint8_t& byte_count = (*page)[cluster % kPageClusters];
    uint64_t sum = byte_count + times;
    newly_used += byte_count == 0 ? 1 : 0;
    if (sum >= kInOverflow) sum = overflow_[cluster] += byte_count == kInOverflow ? times : sum;
    byte_count = static_cast<uint8_t>(std::min<uint64_t>(sum, kInOverflow));
    highest = std::max(highest, sum);
  }
  highest_count_ = highest;
  clusters_used_ += newly_used;
}

void ClusterTally::add(HostRange range, uint64_t times) {
  constexpr uint64_t kNodeSize = 48;  // about what a map spends on each element
  if (range.length == 0) return;
  const uint64_t end = ((range.end().value() - 1) >> cluster_bits_) + 1;
  for (uint64_t first = range.offset.value() >> cluster_bits_, stop = 0; first < end;
       first = stop) {
    stop = std::min(end, align_up(first + 1, kPageClusters));
    add_within_page(first, stop, times);
    if ((pages_.size() * (sizeof(Page) + kNodeSize)) + (overflow_.size() * kNodeSize) >
        kMaxMemory) {
      fail(EFBIG, "{}: too many clusters to count in {} MiB; use `qemu-img check`", file_name_,
           kMaxMemory / kMiB);
    }
  }
  end_ = std::max(end_, end);
}

bool ClusterTally::any_used(HostRange range) const {
  if (range.length == 0) return false;
  const uint64_t end = ((range.end().value() - 1) >> cluster_bits_) + 1;
  for (uint64_t first = range.offset.value() >> cluster_bits_, stop = 0; first < end;
       first = stop) {
    stop = std::min(end, align_up(first + 1, kPageClusters));
    const Page* page = find_page(first / kPageClusters);
    if (page != nullptr &&
        !is_all_zero(ConstBytes(*page).subspan(first % kPageClusters, stop - first)))
      return true;
  }
  return false;
}

uint64_t ClusterTally::end_of_run(uint64_t cluster, uint64_t end) const {
  const uint64_t wanted = count(cluster);
  if (wanted >= kInOverflow) return cluster + 1;
  for (uint64_t stop = 0; cluster < end; cluster = stop) {
    stop = std::min(end, align_up(cluster + 1, kPageClusters));
    const Page* page = find_page(cluster / kPageClusters);
    if (page == nullptr && wanted == 0) continue;
    if (page == nullptr || (*page)[cluster % kPageClusters] != wanted) return cluster;
    const uint64_t same =
        count_repeats(ConstBytes(*page).subspan(cluster % kPageClusters, stop - cluster), 1);
    if (cluster + same < stop) return cluster + same;
  }
  return end;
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
