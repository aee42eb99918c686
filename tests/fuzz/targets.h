// The fuzz targets. Each takes any bytes, and may throw Error. Any other exception, an abort or
// a sanitizer's report is a bug.
#pragma once

#include <map>
#include <string_view>

#include "io/async/task.h"
#include "io/base/bytes.h"

namespace diskport::test {

Task<> fuzz_negotiation(ConstBytes input);
Task<> fuzz_transmission(ConstBytes input);
Task<> fuzz_control(ConstBytes input);
Task<> fuzz_qcow2(ConstBytes input);
Task<> fuzz_qed(ConstBytes input);
Task<> fuzz_journal(ConstBytes input);
Task<> fuzz_vma(ConstBytes input);
Task<> fuzz_xen(ConstBytes input);
Task<> fuzz_stream(ConstBytes input);
Task<> fuzz_salvage(ConstBytes input);
Task<> fuzz_index(ConstBytes input);
Task<> fuzz_volumes(ConstBytes input);
Task<> fuzz_vmdk(ConstBytes input);
Task<> fuzz_vhd(ConstBytes input);
Task<> fuzz_vhdx(ConstBytes input);
Task<> fuzz_vdi(ConstBytes input);
Task<> fuzz_tar(ConstBytes input);
Task<> fuzz_zip(ConstBytes input);
Task<> fuzz_ovf(ConstBytes input);
Task<> fuzz_xz(ConstBytes input);
Task<> fuzz_pbs(ConstBytes input);

using FuzzTarget = Task<> (*)(ConstBytes);

inline std::map<std::string_view, FuzzTarget> fuzz_targets() {
  return {{"negotiation", fuzz_negotiation},
          {"transmission", fuzz_transmission},
          {"control", fuzz_control},
          {"qcow2", fuzz_qcow2},
          {"qed", fuzz_qed},
          {"journal", fuzz_journal},
          {"vma", fuzz_vma},
          {"xen", fuzz_xen},
          {"stream", fuzz_stream},
          {"salvage", fuzz_salvage},
          {"index", fuzz_index},
          {"volumes", fuzz_volumes},
          {"vmdk", fuzz_vmdk},
          {"vhd", fuzz_vhd},
          {"vhdx", fuzz_vhdx},
          {"vdi", fuzz_vdi},
          {"tar", fuzz_tar},
          {"zip", fuzz_zip},
          {"ovf", fuzz_ovf},
          {"xz", fuzz_xz},
          {"pbs", fuzz_pbs}};
}

}  // namespace diskport::test
