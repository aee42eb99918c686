#include "formats/qcow2/edit/check.h"

#include "formats/qcow2/bitmap_directory.h"
#include "formats/qcow2/copied_flags.h"
#include "formats/qcow2/edit/rewrite.h"
#include "formats/qcow2/refcount_block.h"

namespace diskport::qcow2 {
namespace {

class Checker {
 public:
  Checker(File& file, const Header& header)
      : file_(file),
        header_(header),
        references_(file, header),
        stored_(file.name(), header.cluster_size()) {}

  Task<CheckResult> run() {
    co_await references_.add_metadata();
    co_await references_.add_data();
    // This is decided before the refcounts are looked at, because any damage to those can be
    // repaired.
    is_repairable_ = result().corruptions == references_.repairs().possible;
    const std::vector<Be64> table = co_await references_.add_refcount_structures();
    co_await compare_refcounts(table);
    // A leaked cluster may hold the data that a damaged entry pointed to, and a repair would free
    // it.
    is_repairable_ &= !references_.repairs().may_hide_a_loss || result().leaks == 0;
    const WrongFlagVisitor report = [this](HostOffset target, bool should_be_set) {
      result().corruption("the COPIED flag for offset {} is wrongly {}", target,
                          should_be_set ? "clear" : "set");
      return false;
    };
    co_await visit_wrong_copied_flags(file_, header_, references_, stored_, report);
    co_await note_flags();
    co_return result();
  }

  bool is_repairable() const { return is_repairable_; }
  bool has_entries_to_repair() const { return references_.repairs().possible != 0; }

 private:
  CheckResult& result() { return references_.result(); }

  // Compares each refcount with the number of references. Unreferenced clusters past the end of the
  // file waste no space, so their refcounts are ignored.
  Task<> compare_refcounts(const std::vector<Be64>& table) {
    const RefcountCodec codec(header_);
    const ClusterTally& tally = references_.tally();
    const uint64_t per_block = codec.entries_in(header_.cluster_size());
    const uint64_t end = std::max(tally.end(), divide_up(file_.size(), header_.cluster_size()));
    const Buffer block(header_.cluster_size());
    for (uint64_t number = 0; number < table.size() && number * per_block < end; ++number) {
      if (table[number] == 0) continue;
      co_await file_.read(HostOffset(table[number]), block.bytes());
      if (is_all_zero(block.bytes())) continue;
      for (uint64_t cluster = number * per_block; cluster < std::min(end, (number + 1) * per_block);
           ++cluster) {
        if (const uint64_t refcount = codec.get(block.bytes(), cluster % per_block))
          compare(cluster, refcount);
      }
    }
    for (uint64_t cluster = tally.next_used(0); cluster < tally.end();
         cluster = tally.next_used(cluster + 1)) {
      if (stored_.count(cluster) == 0) compare(cluster, 0);
    }
  }

  void compare(uint64_t cluster, uint64_t refcount) {
    const HostOffset offset(cluster * header_.cluster_size());
    const uint64_t references = references_.tally().count(cluster);
    if (refcount != 0) stored_.add({offset, 1}, std::min<uint64_t>(refcount, 2));
    if (refcount == references) return;
    ++(refcount < references ? result().corruptions : result().leaks);
    result().note("{}the cluster at offset {} has refcount {} and {} references",
                  refcount < references ? "" : "leak: ", offset, refcount, references);
  }

  Task<> note_flags() {
    if (header_.is_half_reverted())
      result().corruption("a revert to a snapshot was interrupted; revert it again");
    if (header_.has_incompatible(kDirty)) result().note("the image was not closed cleanly");
    if (header_.has_incompatible(kCorrupt)) result().note("the image is marked corrupt");
    const BitmapDirectory directory = co_await read_bitmap_directory(file_, header_);
    for (const Bitmap& bitmap : directory.bitmaps) {
      if (bitmap.has(Bitmap::kInUse)) result().bitmaps_in_use.push_back(bitmap.name);
    }
  }

  File& file_;
  const Header& header_;
  References references_;
  ClusterTally stored_;  // the refcounts in the file, capped at 2, which is enough for COPIED flags
  bool is_repairable_ = false;
};

Task<> repair_entries(File& file, const Header& header) {
  References references(file, header, References::Mode::kRepairEntries);
  co_await references.add_metadata();
  co_await references.add_data();
}

}  // namespace

Task<CheckResult> check_image(File& file, bool repair) {
  Header header = co_await read_header(file);
  std::optional<Checker> checker(std::in_place, file, header);
  CheckResult result = co_await checker->run();
  result.is_beyond_repair = !checker->is_repairable();
  const bool needs_repair =
      result.corruptions + result.leaks != 0 || header.has_incompatible(kDirty | kCorrupt);
  if (!repair || !needs_repair) co_return result;
  if (!checker->is_repairable()) {
    result.note_beyond_repair();
    co_return result;
  }
  const bool has_entries_to_repair = checker->has_entries_to_repair();
  // The repair counts the references again, so the memory of the first count is freed.
  checker.reset();
  header = co_await clear_unknown_autoclear_bits(file, header);
  // The entries come first, because rebuild_refcounts() refuses an image with invalid ones.
  if (has_entries_to_repair) co_await repair_entries(file, header);
  const Header repaired = co_await rebuild_refcounts(file, header);
  checker.emplace(file, repaired);
  const CheckResult after = co_await checker->run();
  result.repaired_to(after);
  co_return result;
}

}  // namespace diskport::qcow2
