#pragma once

#include "formats/driver/block_map.h"
#include "formats/xen/guest.h"
#include "formats/xen/save_reader.h"

namespace diskport::xen {

// A page of the guest, and where its data is stored in the save.
struct Page {
  Le64 pfn{};
  Le64 offset{};
};

// Gathers what the parsers find. Their findings take effect only at commit(), so a checkpointed
// stream is served as it was at its last complete checkpoint.
class Collector {
 public:
  Collector(File& file, IndexFile& index) : in(file), index_(index), map_(index, file.name()) {}

  // An entry in a list of pages has `width` bytes. It holds a 4-bit type at bit `type_shift`, and a
  // pfn in the bits below.
  struct EntryLayout {
    size_t width = 0;
    size_t type_shift = 0;
  };
  static constexpr EntryLayout kStreamEntries{8, 60};

  // Reads such a list. Returns the pages whose data follows it, without moving past that data.
  Task<std::vector<Page>> take_page_list(uint64_t count, EntryLayout layout, std::endian order);
  // Moves past the pages' data and keeps them. If the file ends too soon, it keeps the pages that
  // are complete and then throws.
  Task<> take_pages(std::vector<Page> pages);
  // Records pages for the next commit, unless is_verifying is set.
  Task<> keep_pages(std::span<const Page> pages);

  // These move past `length` bytes. All but take_xenstore() make those bytes a part.
  Task<> take_part(std::string name, uint64_t length);
  Task<> take_pv_vcpu(uint32_t vcpu, uint64_t length, std::endian order);
  Task<> take_hvm_context(uint64_t length, std::endian order);
  Task<> take_xenstore(uint64_t length);

  // Records damage without throwing. Only the first cause is kept.
  void note_damage(std::string_view cause);
  Task<> commit();
  Task<> commit_checkpoint();
  bool has_checkpoint() const { return committed_.numbers.checkpoints != 0; }
  // Stores the result in the index. Whatever followed the last checkpoint, if any, is dropped.
  Task<Scan> finish();

  SaveReader in;
  Guest guest;                 // Its maps hold only what is new since the last commit.
  bool has_cpu_state = false;  // CPU state has been seen since the last checkpoint.
  bool is_verifying = false;   // The pages from here on were sent only to be compared.

 private:
  void add_part(std::string name, HostRange range);
  Task<> apply(std::span<const Page> pages);

  IndexFile& index_;
  BlockMapBuilder map_;
  Guest committed_;
  // The pages since the last commit. The latest are in memory, and earlier ones in the index.
  std::vector<BlobRef> stored_journal_;
  std::vector<Page> journal_;
  std::string damage_;
};

}  // namespace diskport::xen
