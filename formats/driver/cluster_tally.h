#pragma once

#include <array>
#include <bit>
#include <map>
#include <string>
#include <unordered_map>

#include "io/base/host_range.h"

namespace diskport {

// Counts the references to each cluster of a file, using about one byte for each cluster in use.
// Not thread-safe, even for reading.
class ClusterTally {
 public:
  static constexpr uint64_t kMaxMemory = 512 * kMiB;

  ClusterTally(std::string file_name, uint64_t cluster_size)
      : file_name_(std::move(file_name)), cluster_bits_(std::countr_zero(cluster_size)) {}

  // Counts every cluster that the range touches. Fails if that takes more than kMaxMemory.
  void add(HostRange range, uint64_t times = 1);
  uint64_t count(uint64_t cluster) const {
    const Page* page = find_page(cluster / kPageClusters);
    const uint8_t byte_count = page != nullptr ? (*page)[cluster % kPageClusters] : 0;
    return byte_count == kInOverflow ? overflow_.at(cluster) : byte_count;
  }
  uint64_t count_at(HostOffset offset) const { return count(offset.value() >> cluster_bits_); }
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
  // A page holds this value for a cluster whose count is in overflow_.
  static constexpr uint8_t kInOverflow = 255;
  using Page = std::array<uint8_t, kPageClusters>;

  // Most look-ups are for the same page as the last. A copy of the tally starts without one.
  struct LastPage {
    LastPage() = default;
    LastPage(const LastPage& /*other*/) noexcept {}
    // NOLINTNEXTLINE(bugprone-unhandled-self-assignment): it takes nothing from the other
    LastPage& operator=(const LastPage& /*other*/) noexcept {
      page = nullptr;
      return *this;
    }

    uint64_t number = 0;
    Page* page = nullptr;
  };

  // Returns null if no cluster of that page is in use.
  Page* find_page(uint64_t number) const {
    return last_.page != nullptr && last_.number == number ? last_.page : search_page(number);
  }
  Page* search_page(uint64_t number) const;
  void add_within_page(uint64_t first, uint64_t end, uint64_t times);

  std::string file_name_;
  int cluster_bits_;
  mutable std::map<uint64_t, Page> pages_;
  mutable LastPage last_;
  std::unordered_map<uint64_t, uint64_t> overflow_;
  uint64_t end_ = 0;
  uint64_t highest_count_ = 0;
  uint64_t clusters_used_ = 0;
};

}  // namespace diskport
