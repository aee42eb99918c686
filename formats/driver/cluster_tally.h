#pragma once

#include <array>
#include <bit>
#include <boost/unordered/unordered_flat_map.hpp>
#include <deque>
#include <set>
#include <string>
#include "io/base/bytes.h"
#include "io/base/endian.h"
#include "io/base/host_range.h"

namespace diskport {

// Counts the references to each cluster of a file, using about one byte for each cluster in use,
// and four more where some have hundreds.
class ClusterTally {
 public:
  static constexpr uint64_t kMaxMemory = 512 * kMiB;
  static constexpr size_t kPrefetchDistance = 16;

  ClusterTally(std::string file_name, uint64_t cluster_size)
      : file_name_(std::move(file_name)), cluster_bits_(std::countr_zero(cluster_size)) {}

  // Counts every cluster that the range touches. Fails if that takes more than kMaxMemory.
  void add(HostRange range, uint64_t times = 1);

  uint64_t count(uint64_t cluster) const {
    const Page* page = find_page(cluster / kPageClusters);
    return page != nullptr ? count_in(*page, cluster % kPageClusters) : 0;
  }
  uint64_t count_at(HostOffset offset) const { return count(offset.value() >> cluster_bits_); }
  // A large tally outgrows the processor's caches. A caller that goes through scattered clusters
  // announces each kPrefetchDistance steps early, so that they do not wait for memory in turn.
  void prefetch(HostOffset offset) const;
  bool any_used(HostRange range) const;
  // Returns the first cluster after `cluster` whose count may differ, or else `end`.
  // REQUIRES: `cluster` is less than `end`.
  uint64_t end_of_run(uint64_t cluster, uint64_t end) const;
  // Returns the first cluster in use from `cluster` on, or end().
  uint64_t next_used(uint64_t cluster) const;
  // Returns one past the last cluster in use.
  uint64_t end() const { return end_; }
  uint64_t highest_count() const { return highest_count_; }
  uint64_t clusters_used() const { return clusters_used_; }

 private:
  // Pages are small because a tally of only the tables may need a whole page for each table.
  static constexpr uint64_t kPageClusters = 512;
  // A page's byte has this value if the count is at least as large.
  static constexpr uint8_t kWide = 255;
  static constexpr uint32_t kNoWideCounts = UINT32_MAX;

  using Counts = std::array<uint8_t, kPageClusters>;
  using WideCounts = std::array<Le32, kPageClusters>;
  // A page is kept apart from its counts, so that prefetch() finds them without touching them.
  struct Page {
    uint32_t counts = 0;            // an index into counts_
    uint32_t wide = kNoWideCounts;  // an index into wide_counts_, once a count needs it
  };

  // Returns null if no cluster of that page is in use.
  const Page* find_page(uint64_t number) const {
    const auto found = pages_.find(number);
    return found != pages_.end() ? &found->second : nullptr;
  }
  uint64_t count_in(Page page, size_t slot) const {
    const uint8_t narrow = counts_[page.counts][slot];
    return narrow == kWide ? wide_counts_[page.wide][slot].value() : narrow;
  }
  Page& provide_page(uint64_t number);
  void add_to_slot(Page& page, size_t slot, uint64_t times);
  void note_memory(uint64_t bytes);

  std::string file_name_;
  int cluster_bits_;
  boost::unordered_flat_map<uint64_t, Page> pages_;
  std::set<uint64_t> numbers_;  // The keys of pages_, in order.
  std::deque<Counts> counts_;
  std::deque<WideCounts> wide_counts_;
  uint64_t memory_ = 0;
  uint64_t end_ = 0;
  uint64_t highest_count_ = 0;
  uint64_t clusters_used_ = 0;
};

}  // namespace diskport
