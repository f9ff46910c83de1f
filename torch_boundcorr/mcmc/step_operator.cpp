AOTITorchError aoti_torch_cpu_run_step(AtenTensorHandle link, const AtenTensorHandle* inputs, int64_t num_inputs,
                                       int64_t count, const int64_t* sizes, int64_t num_outputs,
                                       AtenTensorHandle* output) {
  // The twin of `step_operator.py`. `inductor.py` has it written into each compiled graph, whose own call finds it
  // by this name. That spares torch's dispatcher, which would take several times as long as a small kernel.
  double* arrays[16];
  for (int64_t k = 0; k < num_inputs; ++k) {
    aoti_torch_get_data_ptr(inputs[k], reinterpret_cast<void**>(&arrays[k]));
  }
  int64_t total = 0;
  for (int64_t k = 0; k < num_outputs; ++k) {
    total += sizes[k];
  }
  const int64_t stride = 1;
  if (auto error = aoti_torch_empty_strided(1, &total, &stride, aoti_torch_dtype_float64(),
                                            aoti_torch_device_type_cpu(), 0, output)) {
    return error;
  }
  double* next;
  aoti_torch_get_data_ptr(*output, reinterpret_cast<void**>(&next));
  __builtin_memset(next, 0, total * sizeof(double));
  for (int64_t k = 0; k < num_outputs; next += sizes[k++]) {
    arrays[num_inputs + k] = next;
  }
  // See `kernels/native.py`.
  using Step = void (*)(void* constants, double** arrays, int64_t count);
  int64_t* addresses;
  aoti_torch_get_data_ptr(link, reinterpret_cast<void**>(&addresses));
  reinterpret_cast<Step>(addresses[0])(reinterpret_cast<void*>(addresses[1]), arrays, count);
  return AOTI_TORCH_SUCCESS;
}
