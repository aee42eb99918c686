#include "formats/vmdk/sparse_extent.h"

#include "formats/driver/block_tables.h"
#include "formats/vmdk/stream.h"
#include "io/base/log.h"

namespace diskport::vmdk {
namespace {

class SparseExtent final : public Layer, public ExtentDecoder {
 public:
  // Without a directory in the layout, only the grains in `salvaged` can be found.
  SparseExtent(std::shared_ptr<File> file, const SparseLayout& layout, uint64_t size,
               std::vector<GrainPlace> salvaged, Cache& cache, bool salvages)
      : file_(std::move(file)),
        layout_(layout),
        size_(size),
        salvaged_(std::move(salvaged)),
        tables_(*file_, cache),
        compressed_(*file_, layout_, cache, salvages) {}

  const std::string& name() const override { return file_->name(); }
  uint64_t size() const override { return size_; }

  Task<Extent> map(GuestOffset offset, uint64_t length) override {
    if (!layout_.directory) return map_salvaged(offset, length);
    return layout_.kind == SparseLayout::kSeSparse ? map_by_tables<Le64>(offset, length)
                                                   : map_by_tables<Le32>(offset, length);
  }

  ExtentDecoder* decoder() override { return this; }
  Task<> decode(uint64_t sector, GuestOffset offset, Bytes into) override {
    const GrainPlace place{static_cast<uint32_t>(offset.value() / layout_.grain_size),
                           static_cast<uint32_t>(sector)};
    return compressed_.read(place.key(), offset.within(layout_.grain_size), into);
  }

 private:
  template <typename Entry>
  Task<Extent> map_by_tables(GuestOffset offset, uint64_t length) {
    const uint64_t span = layout_.table_span();
    const uint64_t skip = offset.value() % span;
    const Extent table =
        co_await tables_.map<Entry>(*layout_.directory + (offset.value() / span * sizeof(Entry)),
                                    skip, length, [this](Entry entry) { return table_of(entry); });
    if (table.kind != Extent::kEncoded) co_return table;
    co_return co_await tables_.map<Entry>(
        HostOffset(table.token + (skip / layout_.grain_size * sizeof(Entry))),
        offset.within(layout_.grain_size), table.length,
        [this](Entry entry) { return grain_of(entry); });
  }

  static Extent encoded(uint64_t length, uint64_t token) {
    return {.kind = Extent::kEncoded, .length = length, .token = token};
  }

  // A table that exists comes back as kEncoded, with its offset as the token.
  Extent table_of(Le32 entry) const {
    const uint64_t span = layout_.table_span();
    if (entry == 0) return Extent::of(Extent::kUnallocated, span);
    const uint64_t offset = entry * kSectorSize;
    return offset < layout_.header_end.value() ? Extent::of(Extent::kLost, span)
                                               : encoded(span, offset);
  }

  Extent table_of(Le64 entry) const {
    constexpr uint64_t kIsAllocated = 0x10000000;
    const uint64_t span = layout_.table_span();
    if (entry == 0) return Extent::of(Extent::kUnallocated, span);
    const uint64_t size = layout_.table_entries * sizeof entry;
    const uint64_t start = (entry & UINT32_MAX) * size;
    if (entry >> 32 != kIsAllocated || !fits(start, size, layout_.tables.length))
      return Extent::of(Extent::kLost, span);
    return encoded(span, layout_.tables.offset.value() + start);
  }

  Extent grain_of(Le32 entry) const {
    const uint64_t size = layout_.grain_size;
    if (entry == 0) return Extent::of(Extent::kUnallocated, size);
    if (entry == 1 && layout_.has_zero_grains) return Extent::of(Extent::kZero, size);
    const HostOffset offset(entry * kSectorSize);
    if (offset < layout_.header_end || offset.value() >= file_->size())
      return Extent::of(Extent::kLost, size);
    return layout_.is_compressed ? encoded(size, entry) : Extent::data(*file_, offset, size);
  }

  Extent grain_of(Le64 entry) const {
    enum State : uint8_t { kInParent, kUnmapped, kZeroed, kAllocated };
    const uint64_t size = layout_.grain_size;
    const uint64_t state = entry >> 60;
    if (entry == kInParent) return Extent::of(Extent::kUnallocated, size);
    if (state == kUnmapped || state == kZeroed) return Extent::of(Extent::kZero, size);
    // The low 12 bits of the grain's number are stored above its other 48.
    const uint64_t number = ((entry >> 48) & 0xfff) | ((entry & 0xffff'ffff'ffff) << 12);
    if (state != kAllocated || number >= kMaxReadOnlySize / size)
      return Extent::of(Extent::kLost, size);
    return Extent::data(*file_, layout_.grains.offset + (number * size), size);
  }

  // A stream has its grains in order, so a gap between two is unallocated and only the end is lost.
  Task<Extent> map_salvaged(GuestOffset offset, uint64_t length) {
    const uint64_t size = layout_.grain_size;
    const auto next =
        std::ranges::lower_bound(salvaged_, offset.value() / size, {}, &GrainPlace::number);
    if (next == salvaged_.end()) co_return Extent::of(Extent::kLost, length);
    const GuestOffset start(next->number * size);
    if (offset < start)
      co_return Extent::of(Extent::kUnallocated, std::min(length, start - offset));
    co_return encoded(size, next->sector).subrange(offset - start, length);
  }

  const std::shared_ptr<File> file_;
  const SparseLayout layout_;
  const uint64_t size_;
  const std::vector<GrainPlace> salvaged_;
  BlockTables tables_;
  CompressedGrains compressed_;
};

}  // namespace

Task<std::shared_ptr<Layer>> open_sparse_extent(std::shared_ptr<File> file, uint64_t size,
                                                Cache& cache, bool salvages) {
  SparseLayout layout = co_await read_layout(*file);
  if (size > layout.capacity)
    fail_as_damaged(*file, "the extent is smaller than its descriptor says");
  if (layout.is_compressed && layout.capacity / layout.grain_size > UINT32_MAX)
    fail_as_damaged(*file, "it has more grains than its tables could point to");
  const auto has_directory = [&] {
    return layout.directory &&
           fits(layout.directory->value(), layout.directory_size(), file->size());
  };
  StreamEnd end;
  if (layout.has_markers && !has_directory()) {
    end = co_await find_footer(*file, layout);
    layout.directory = end.directory;
  }
  if (!layout.has_markers || layout.directory) {
    if (!has_directory())
      fail_as_damaged(*file, "the file is cut, and ends before its grain directory does");
  } else if (salvages) {
    log::warning(
        "{}: damaged: it is cut, so the disk reads as zeros from offset {} on", file->name(),
        end.grains.empty() ? 0 : (end.grains.back().number + uint64_t{1}) * layout.grain_size);
  } else {
    fail_as<DamagedArchive>(
        "{}: damaged: the file is cut, and lacks its footer and grain directory; use a complete "
        "copy, or {} to get what is left",
        file->name(), Remedy::kSalvage);
  }
  co_return std::make_shared<SparseExtent>(std::move(file), layout, size, std::move(end.grains),
                                           cache, salvages);
}

}  // namespace diskport::vmdk
