#pragma once

#include <array>
#include <bit>
#include <map>
#include <string>
#include <unordered_map>

#include "io/base/host_range.h"

namespace diskport {

// How often each cluster of a file is referred to, in about a byte for each cluster in use.
// For one thread.
class ClusterTally {
 public:
  static constexpr uint64_t kMaxMemory = 512 * kMiB;

  ClusterTally(std::string file_name, uint64_t cluster_size)
      : file_name_(std::move(file_name)), cluster_bits_(std::countr_zero(cluster_size)) {}

  // Counts every cluster that the range touches.
  void add(HostRange range, uint64_t times = 1);
  uint64_t count(uint64_t cluster) const;
  uint64_t count_at(HostOffset offset) const { return count(offset.value() >> cluster_bits_); }
  bool any_used(HostRange range) const;

  // The first cluster in use from `cluster` on, or end().
  uint64_t next_used(uint64_t cluster) const;
  // One past the last cluster in use.
  uint64_t end() const { return end_; }
  uint64_t highest_count() const { return highest_count_; }
  uint64_t clusters_used() const { return clusters_used_; }

 private:
  // Small, because a tally of the tables alone has a page for each of them.
  static constexpr uint64_t kPageClusters = 512;
  static constexpr uint8_t kSeeOverflow = 255;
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

  // Null if no cluster of that page is in use.
  Page* find_page(uint64_t number) const;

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
