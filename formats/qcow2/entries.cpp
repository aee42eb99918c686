#include "formats/qcow2/entries.h"

#include "io/base/assert.h"

namespace diskport::qcow2 {
namespace {

constexpr uint64_t kCompressed = uint64_t{1} << 62;
// The cluster reads as zeros. An extended entry does not use this bit, and QEMU ignores it there.
constexpr uint64_t kZeroFlag = 1;
// These must be 0 in the descriptor of a cluster that is not compressed.
constexpr uint64_t kReservedBits = ~(kCopied | kCompressed | kOffsetMask | kZeroFlag);

constexpr uint64_t low_bits(uint64_t count) { return (uint64_t{1} << count) - 1; }

// A compressed cluster's offset and its count of sectors share the low 62 bits of the descriptor.
// The count has cluster_bits - 8 of them, which is enough for twice the cluster size.
constexpr uint32_t compressed_offset_bits(uint32_t cluster_bits) { return 62 - (cluster_bits - 8); }

}  // namespace

L2Codec::L2Codec(const Header& header)
    : cluster_size_(header.cluster_size()),
      compressed_offset_bits_(compressed_offset_bits(header.cluster_bits)),
      is_extended_(header.has_incompatible(kExtendedL2)),
      has_zero_flag_(header.version >= 3),
      has_data_file_(header.has_incompatible(kExternalDataFile)) {}

uint32_t L2Codec::subclusters(uint64_t start, uint64_t length) const {
  DISKPORT_ASSERT(start < cluster_size_);
  const uint64_t end = divide_up(std::min(start + length, cluster_size_), subcluster_size());
  return static_cast<uint32_t>(low_bits(end) & ~low_bits(start / subcluster_size()));
}

const char* L2Codec::fault_in(L2Words words, GuestOffset offset) const {
  const Cluster cluster = decode(words);
  if (cluster.is_compressed) {
    if (has_data_file_) return "is compressed, which a data file forbids";
    if (words.bitmap != 0 || cluster.storage.offset.value() >= kMaxHostOffset) {
      return "has reserved bits set";
    }
    return nullptr;
  }
  if ((words.descriptor & kReservedBits) != 0) return "has reserved bits set";
  if (cluster.zeros != 0 && !has_zero_flag_) return "has the zero flag, which version 2 lacks";
  if (cluster.storage.offset.within(cluster_size_) != 0) return "has a misaligned offset";
  if ((cluster.data & cluster.zeros) != 0) return "has a subcluster that is both data and zeros";
  // Subclusters that hold data need storage, and an offset of 0 is that of the header.
  if (!cluster.has_storage() && cluster.data != 0) return "points to the header";
  // An external data file stores each cluster at its guest offset.
  if (has_data_file_ && cluster.has_storage() && cluster.storage.offset.value() != offset.value()) {
    return "points elsewhere in the data file";
  }
  return nullptr;
}

L2Words L2Codec::without_reserved_bits(L2Words words) {
  // A compressed cluster has no subclusters, so all of its bitmap is reserved.
  if ((words.descriptor & kCompressed) != 0) return {words.descriptor, 0};
  return {words.descriptor & ~kReservedBits, words.bitmap};
}

Cluster L2Codec::decode(L2Words words) const {
  Cluster cluster;
  if ((words.descriptor & kCompressed) != 0) {
    const HostOffset start(words.descriptor & low_bits(compressed_offset_bits_));
    // The entry counts the sectors after the one that contains `start`.
    const uint64_t sectors =
        ((words.descriptor & (kCompressed - 1)) >> compressed_offset_bits_) + 1;
    cluster.storage = {start, (sectors * kSectorSize) - start.within(kSectorSize)};
    cluster.is_compressed = true;
    cluster.data = all_subclusters();
    return cluster;
  }
  const HostOffset offset(words.descriptor & kOffsetMask);
  cluster.is_copied = (words.descriptor & kCopied) != 0;
  // An offset of 0 means no storage, except that with the COPIED flag it is the first cluster of an
  // external data file.
  if (offset.value() != 0 || (has_data_file_ && cluster.is_copied)) {
    cluster.storage = {offset, cluster_size_};
  }
  if (is_extended_) {
    // The low half of the bitmap marks data, and the high half zeros.
    cluster.data = static_cast<uint32_t>(words.bitmap);
    cluster.zeros = static_cast<uint32_t>(words.bitmap >> 32);
  } else if ((words.descriptor & kZeroFlag) != 0) {
    cluster.zeros = 1;
  } else if (cluster.has_storage()) {
    cluster.data = 1;
  }
  return cluster;
}

L2Words L2Codec::encode(const Cluster& cluster) const {
  L2Words words;
  if (cluster.has_storage()) {
    DISKPORT_ASSERT(!cluster.is_compressed && cluster.storage.offset.within(cluster_size_) == 0);
    words.descriptor = cluster.storage.offset.value() | (cluster.is_copied ? kCopied : 0);
  }
  if (is_extended_) {
    words.bitmap = (uint64_t{cluster.zeros} << 32) | cluster.data;
  } else if (cluster.zeros != 0) {
    words.descriptor |= kZeroFlag;
  }
  return words;
}

L2Words L2Codec::encode_compressed(HostRange place) const {
  const uint64_t start = place.offset.value();
  if (start > low_bits(compressed_offset_bits_))
    fail(EFBIG, "the image is too large for compressed clusters; write it uncompressed");
  const uint64_t further_sectors =
      ((place.end().value() - 1) / kSectorSize) - (start / kSectorSize);
  return {kCompressed | (further_sectors << compressed_offset_bits_) | start, 0};
}

}  // namespace diskport::qcow2
