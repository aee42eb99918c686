#include "formats/driver/cluster_tally.h"

#include "io/base/error.h"

namespace diskport {

void ClusterTally::note_memory(uint64_t bytes) {
  memory_ += bytes;
  if (memory_ <= kMaxMemory) return;
  fail(EFBIG, "{}: too many clusters to count in {} MiB; use `qemu-img check`", file_name_,
       kMaxMemory / kMiB);
}

ClusterTally::Page& ClusterTally::provide_page(uint64_t number) {
  constexpr uint64_t kBookkeeping = 96;  // about what the containers spend on each page
  if (const auto found = pages_.find(number); found != pages_.end()) return found->second;
  note_memory(sizeof(Counts) + kBookkeeping);
  const Page page{.counts = static_cast<uint32_t>(counts_.size())};
  counts_.emplace_back();
  numbers_.insert(number);
  return pages_[number] = page;
}

void ClusterTally::add_to_slot(Page& page, size_t slot, uint64_t times) {
  const uint64_t sum = count_in(page, slot) + times;
  if (sum >= kWide) {
    if (sum > UINT32_MAX)
      fail(EFBIG, "{}: a cluster has too many references to count; use `qemu-img check`",
           file_name_);
    if (page.wide == kNoWideCounts) {
      note_memory(sizeof(WideCounts));
      wide_counts_.emplace_back();
      page.wide = static_cast<uint32_t>(wide_counts_.size() - 1);
    }
    wide_counts_[page.wide][slot] = static_cast<uint32_t>(sum);
  }
  clusters_used_ += sum == times ? 1 : 0;
  highest_count_ = std::max(highest_count_, sum);
  counts_[page.counts][slot] = static_cast<uint8_t>(std::min<uint64_t>(sum, kWide));
}

void ClusterTally::add(HostRange range, uint64_t times) {
  if (range.length == 0) return;
  const uint64_t end = ((range.end().value() - 1) >> cluster_bits_) + 1;
  for (uint64_t first = range.offset.value() >> cluster_bits_, stop = 0; first < end;
       first = stop) {
    stop = std::min(end, align_up(first + 1, kPageClusters));
    Page& page = provide_page(first / kPageClusters);
    const Bytes counts = Bytes(counts_[page.counts]).subspan(first % kPageClusters, stop - first);
    const uint64_t sum = counts[0] + times;
    if (counts.size() == 1 || sum >= kWide || count_repeats(counts, 1) != counts.size()) {
      for (uint64_t cluster = first; cluster < stop; ++cluster)
        add_to_slot(page, cluster % kPageClusters, times);
      continue;
    }
    clusters_used_ += counts[0] == 0 ? counts.size() : 0;
    highest_count_ = std::max(highest_count_, sum);
    std::ranges::fill(counts, sum);
  }
  end_ = std::max(end_, end);
}

void ClusterTally::prefetch(HostOffset offset) const {
  const uint64_t cluster = offset.value() >> cluster_bits_;
  const Page* page = find_page(cluster / kPageClusters);
  if (page == nullptr) return;
  __builtin_prefetch(&counts_[page->counts][cluster % kPageClusters]);
  if (page->wide != kNoWideCounts)
    __builtin_prefetch(&wide_counts_[page->wide][cluster % kPageClusters]);
}

bool ClusterTally::any_used(HostRange range) const {
  if (range.length == 0) return false;
  const uint64_t end = ((range.end().value() - 1) >> cluster_bits_) + 1;
  for (uint64_t first = range.offset.value() >> cluster_bits_, stop = 0; first < end;
       first = stop) {
    stop = std::min(end, align_up(first + 1, kPageClusters));
    const Page* page = find_page(first / kPageClusters);
    if (page == nullptr) continue;
    const ConstBytes counts =
        ConstBytes(counts_[page->counts]).subspan(first % kPageClusters, stop - first);
    if (counts[0] != 0 || (counts.size() > 1 && !is_all_zero(counts))) return true;
  }
  return false;
}

uint64_t ClusterTally::end_of_run(uint64_t cluster, uint64_t end) const {
  if (cluster + 1 == end) return end;
  const uint64_t wanted = count(cluster);
  for (uint64_t stop = 0; cluster < end; cluster = stop) {
    stop = std::min(end, align_up(cluster + 1, kPageClusters));
    const Page* page = find_page(cluster / kPageClusters);
    if (page == nullptr && wanted == 0) continue;
    const size_t slot = cluster % kPageClusters;
    if (page == nullptr || count_in(*page, slot) != wanted) return cluster;
    const size_t width = wanted < kWide ? 1 : sizeof(Le32);
    const ConstBytes counts =
        wanted < kWide ? bytes_of(counts_[page->counts]) : bytes_of(wide_counts_[page->wide]);
    const uint64_t same =
        count_repeats(counts.subspan(slot * width, (stop - cluster) * width), width);
    if (cluster + same < stop) return cluster + same;
  }
  return end;
}

uint64_t ClusterTally::next_used(uint64_t cluster) const {
  if (count(cluster) != 0) return cluster;
  for (auto number = numbers_.lower_bound(cluster / kPageClusters); number != numbers_.end();
       ++number) {
    const Counts& counts = counts_[pages_.at(*number).counts];
    const uint64_t first = *number * kPageClusters;
    for (uint64_t slot = cluster > first ? cluster - first : 0; slot < kPageClusters; ++slot) {
      if (counts[slot] != 0) return first + slot;
    }
  }
  return end_;
}

}  // namespace diskport
