#include "io/stream/xz_blocks.h"

#include <array>

#include "io/async/offload.h"
#include "io/base/c_handle.h"
#include "io/base/error.h"
#include "io/stream/decoded_file.h"
#include "io/stream/liblzma_functions.h"

namespace diskport::xz {
namespace {

// `xz -9` with threads writes blocks of 192 MiB.
constexpr uint64_t kMaxBlockSize = 256 * kMiB;
// This is enough for a million blocks.
constexpr uint64_t kMaxIndexMemory = 32 * kMiB;

struct StoredBlock {
  uint64_t start = 0;  // in the decoded stream
  uint64_t size = 0;
  HostOffset offset;
  uint64_t unpadded_size = 0;  // of the header, the compressed data and the check
  lzma_check check = LZMA_CHECK_NONE;
};

void free_lzma_index(lzma_index* index) { liblzma().lzma_index_end(index, nullptr); }
using LzmaIndex = CHandle<lzma_index, free_lzma_index>;

// Returns null if the file does not end as a whole xz file does.
Task<LzmaIndex> read_own_index(File& file) {
  lzma_index* index = nullptr;
  LzmaStream stream;
  lzma_ret status = liblzma().lzma_file_info_decoder(&stream, &index, kMaxIndexMemory, file.size());
  const Buffer buffer(16 * kKiB);
  for (HostOffset position; status == LZMA_OK || status == LZMA_SEEK_NEEDED;) {
    if (status == LZMA_SEEK_NEEDED) position = HostOffset(stream.seek_pos);
    const size_t got = co_await file.read_some(position, buffer.bytes());
    status = stream.run(buffer.bytes().first(got), {});
    position += got - stream.avail_in;
  }
  co_return LzmaIndex(index);
}

// Returns whether `input` is an intact block that fills `out`.
bool decode_xz_block(const StoredBlock& stored, ConstBytes input, Bytes out) {
  std::array<lzma_filter, LZMA_FILTERS_MAX + 1> filters{};
  lzma_block block{};
  block.check = stored.check;
  block.filters = filters.data();
  block.header_size = lzma_block_header_size_decode(input[0]);
  if (block.header_size > input.size() ||
      liblzma().lzma_block_header_decode(&block, nullptr, input.data()) != LZMA_OK)
    return false;
  size_t consumed = block.header_size;
  size_t produced = 0;
  const bool is_decoded =
      liblzma().lzma_raw_decoder_memusage(filters.data()) <= kMaxDictionarySize + kMiB &&
      liblzma().lzma_block_compressed_size(&block, stored.unpadded_size) == LZMA_OK &&
      liblzma().lzma_block_buffer_decode(&block, nullptr, input.data(), &consumed, input.size(),
                                         out.data(), &produced, out.size()) == LZMA_OK;
  liblzma().lzma_filters_free(filters.data(), nullptr);
  return is_decoded && produced == out.size();
}

class BlockFile final : public DecodedFile {
 public:
  BlockFile(std::shared_ptr<File> compressed, std::vector<StoredBlock> blocks, Cache& cache,
            bool salvages)
      : DecodedFile(cache, {.max_block_size = std::ranges::max(blocks, {}, &StoredBlock::size).size,
                            .salvages = salvages,
                            .may_spill = true,
                            .is_nested = compressed->is_decoded()}),
        compressed_(std::move(compressed)),
        blocks_(std::move(blocks)) {}

  const std::string& name() const override { return compressed_->name(); }
  uint64_t size() const override { return blocks_.back().start + blocks_.back().size; }

 private:
  const StoredBlock& stored_at(uint64_t position) const {
    return *std::prev(std::ranges::upper_bound(blocks_, position, {}, &StoredBlock::start));
  }

  Task<Block> block_at(uint64_t position) override {
    const StoredBlock& stored = stored_at(position);
    co_return Block{.start = stored.start, .size = stored.size};
  }

  Task<Decoded> decode(Block block, uint64_t /*needed*/) override {
    constexpr uint64_t kBlockAlignment = 4;
    const StoredBlock& stored = stored_at(block.start);
    const Buffer input(align_up(stored.unpadded_size, kBlockAlignment));
    co_await compressed_->read(stored.offset, input.bytes());
    co_return co_await run_compute([&] {
      Buffer decoded(block.size);
      if (!decode_xz_block(stored, input.bytes(), decoded.bytes())) {
        fail_as<Damage>(
            "{}: the xz block at byte {} is damaged; use another copy, or {} to get zeros", name(),
            stored.offset, Remedy::kSalvage);
      }
      return Decoded{.bytes = std::move(decoded)};
    });
  }

  const std::shared_ptr<File> compressed_;
  const std::vector<StoredBlock> blocks_;  // in order, and none of them empty
};

}  // namespace

Task<std::shared_ptr<File>> open_blocks(std::shared_ptr<File> compressed, Cache& cache,
                                        bool salvages) {
  const LzmaIndex index = co_await read_own_index(*compressed);
  if (!index) co_return nullptr;
  std::vector<StoredBlock> blocks;
  lzma_index_iter next;
  liblzma().lzma_index_iter_init(&next, index.get());
  while (liblzma().lzma_index_iter_next(&next, LZMA_INDEX_ITER_NONEMPTY_BLOCK) == 0) {
    // LZMA2 stores data that does not shrink almost as it is.
    if (next.block.uncompressed_size > kMaxBlockSize ||
        next.block.unpadded_size > next.block.uncompressed_size + kMiB)
      co_return nullptr;
    blocks.push_back({.start = next.block.uncompressed_file_offset,
                      .size = next.block.uncompressed_size,
                      .offset = HostOffset(next.block.compressed_file_offset),
                      .unpadded_size = next.block.unpadded_size,
                      .check = next.stream.flags->check});
  }
  if (blocks.size() < 2) co_return nullptr;
  co_return std::make_shared<BlockFile>(std::move(compressed), std::move(blocks), cache, salvages);
}

}  // namespace diskport::xz
