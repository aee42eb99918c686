#include "formats/pbs/chunked_disk.h"

#include "formats/driver/metadata_reading.h"
#include "formats/pbs/blob.h"
#include "io/async/offload.h"
#include "io/base/byte_reader.h"
#include "io/base/c_handle.h"
#include "io/base/text.h"
#include "io/stream/decoded_file.h"

namespace diskport::pbs {
namespace {

constexpr uint64_t kFixedIndexMagic = 0x2f7f41ed91fd0fcd;
constexpr uint64_t kDynamicIndexMagic = 0x1c914ea519bab3cd;
constexpr uint64_t kDigestsOffset = 4 * kKiB;
constexpr uint64_t kMaxChunkSize = 16 * kMiB;
// The digests are held in memory. With the usual chunks of 4 MiB, this allows a disk of 32 TiB.
constexpr uint64_t kMaxChunks = 8 * kMiB;

struct IndexHeader {
  Be64 magic;
  std::array<uint8_t, 16> uuid;
  Le64 created;
  Sha256 checksum;
  Le64 disk_size;
  Le64 chunk_size;
};

class ChunkedDisk final : public DecodedFile {
 public:
  ChunkedDisk(std::string name, const IndexHeader& header, ByteVector digests, ChunkStore store,
              std::shared_ptr<const Key> key, const OpenContext& context)
      : DecodedFile(context.cache,
                    {.max_block_size = header.chunk_size, .salvages = context.mode.salvage}),
        name_(std::move(name)),
        size_(header.disk_size),
        chunk_size_(header.chunk_size),
        digests_(std::move(digests)),
        memory_(context.cache, digests_.size()),
        store_(std::move(store)),
        key_(std::move(key)) {
    // These pages take no memory as long as they are only read.
    const CHandle<uint8_t, free> pages(allocated(static_cast<uint8_t*>(calloc(chunk_size_, 1))));
    const ConstBytes zeros(pages.get(), chunk_size_);
    zero_digest_ = digest_of(zeros);
    short_zero_digest_ = digest_of(zeros.first(size_ % chunk_size_));
  }

  const std::string& name() const override { return name_; }
  uint64_t size() const override { return size_; }

 private:
  Sha256 digest_of(ConstBytes plaintext) const {
    return key_ ? key_->digest_of(plaintext) : sha256_of({plaintext});
  }
  const Sha256& digest_at(uint64_t position) const {
    return array_in<Sha256>(digests_)[position / chunk_size_];
  }

  // A chunk of zeros is stored like any other, but its digest is enough to know it.
  Task<Block> block_at(uint64_t position) override {
    const uint64_t start = align_down(position, chunk_size_);
    const uint64_t size = std::min(chunk_size_, size_ - start);
    co_return Block{start, size,
                    digest_at(start) == (size == chunk_size_ ? zero_digest_ : short_zero_digest_)};
  }

  Task<Decoded> decode(Block block, uint64_t /*needed*/) override {
    const std::string digits = hex_of(digest_at(block.start));
    const std::string path = fmt::format("{}{}/{}", store_.directory, digits.substr(0, 4), digits);
    std::string fault;
    try {
      // A blob that does not shrink should be stored as it is, but zstd would not add much.
      const Buffer stored = co_await store_.files->read_chunk(path, (2 * block.size) + kMiB);
      co_return co_await run_compute(
          [&] { return Decoded{.bytes = decode_chunk(block, stored.bytes())}; });
    } catch (const BadBlob& error) {
      fault = error.what();
    } catch (const Error& error) {
      if (error.code() != ENOENT && error.code() != EFBIG) throw;
      fault = error.code() == EFBIG ? "is too large" : "";
    }
    if (fault.empty()) fault = co_await explain_absence(path);
    fail_as<Damage>(
        "{}: the chunk {} for disk offset {} {}; restore it from another datastore, or {} to get "
        "zeros",
        name_, digits, block.start, fault, Remedy::kSalvage);
  }

  Buffer decode_chunk(Block block, Bytes stored) const {
    if (stored.empty())
      throw BadBlob("is an empty file, as in the local cache of a datastore that is in S3");
    Buffer chunk(block.size);
    if (decode_blob(stored, key_.get(), chunk.bytes()) != block.size) throw BadBlob("is too short");
    if (digest_of(chunk.bytes()) != digest_at(block.start))
      throw BadBlob("does not match its digest");
    return chunk;
  }

  // A verification job renames a chunk that it finds corrupt.
  Task<std::string> explain_absence(std::string path) const {
    try {
      co_await store_.files->read_chunk(path += ".0.bad", 0);
    } catch (const Error& error) {
      if (error.code() != EFBIG) co_return "is missing";
    }
    co_return "has failed a verification, which has renamed it to end in .0.bad";
  }

  const std::string name_;
  const uint64_t size_;
  const uint64_t chunk_size_;
  const ByteVector digests_;
  const Cache::Reservation memory_;
  const ChunkStore store_;
  const std::shared_ptr<const Key> key_;
  Sha256 zero_digest_{};
  Sha256 short_zero_digest_{};  // for the last chunk, if that is short
};

}  // namespace

bool is_index(ConstBytes head) {
  const uint64_t magic = ByteReader(head).take<Be64>();
  return magic == kFixedIndexMagic || magic == kDynamicIndexMagic;
}

Task<std::shared_ptr<File>> open_chunked_disk(File& index, const ListedFile& listed,
                                              ChunkStore store, std::shared_ptr<const Key> key,
                                              const OpenContext& context) {
  const auto header = co_await read_struct<IndexHeader>(index, 0, "header");
  if (header.magic != kFixedIndexMagic || !std::has_single_bit(header.chunk_size.value()) ||
      header.chunk_size > kMaxChunkSize)
    fail_as_damaged(index, "it has no valid header");
  const uint64_t chunks = divide_up(header.disk_size, header.chunk_size);
  if (header.disk_size != listed.size || index.size() != kDigestsOffset + (chunks * sizeof(Sha256)))
    fail_as_damaged(index, "its length, its header and the manifest disagree on the disk's size");
  if (chunks > kMaxChunks) {
    fail(ENOTSUP, "{}: it has over {} chunks; restore it with proxmox-backup-debug", index.name(),
         kMaxChunks);
  }
  ByteVector digests =
      co_await read_metadata(index, kDigestsOffset, chunks * sizeof(Sha256), "list of chunks");
  const Sha256 checksum = sha256_of({digests});
  if (checksum != header.checksum) fail_as_damaged(index, "it fails its checksum");
  if (hex_of(checksum) != listed.checksum)
    fail_as_damaged(index, "it is not the index that the manifest lists");
  co_return std::make_shared<ChunkedDisk>(index.name(), header, std::move(digests),
                                          std::move(store), std::move(key), context);
}

}  // namespace diskport::pbs
