#pragma once

#include <bitset>
#include <cstdint>
#include <map>

namespace diskport::vma {

// The clusters of a device that have been listed so far. A backup lists them in order, except for
// those that the guest was about to overwrite. So the set keeps only a count for the leading run of
// clusters, and a bitmap, in pages, for those that have come early.
class ClusterSet {
 public:
  static constexpr uint64_t kClustersPerPage = 512;

  // Returns false if the cluster is in the set already.
  bool insert(uint64_t cluster) {
    if (cluster / kClustersPerPage < complete_pages_) return false;
    auto bit = pages_[cluster / kClustersPerPage][cluster % kClustersPerPage];
    if (bit) return false;
    bit = true;
    ++size_;
    while (!pages_.empty() && pages_.begin()->first == complete_pages_ &&
           pages_.begin()->second.all()) {
      pages_.erase(pages_.begin());
      ++complete_pages_;
    }
    return true;
  }

  uint64_t size() const { return size_; }
  // Each page takes about 112 bytes.
  size_t pages_in_memory() const { return pages_.size(); }

 private:
  uint64_t complete_pages_ = 0;
  std::map<uint64_t, std::bitset<kClustersPerPage>> pages_;  // None is before complete_pages_.
  uint64_t size_ = 0;
};

}  // namespace diskport::vma
